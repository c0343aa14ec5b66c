"""Holds the pages about sagas: the list, one saga, its records and the findings."""
