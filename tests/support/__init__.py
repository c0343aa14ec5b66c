"""The fakes, builders and drivers that more than one folder of tests uses. `tests/conftest.py` has their fixtures."""
