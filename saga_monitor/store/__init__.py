"""Holds the database: Django models, and the plain SQL that the hot paths use in place of the ORM.

Each `*_rows` module names the queries on one table. `sql` builds them for PostgreSQL and SQLite, and `transactions` has
the order in which to take locks.
"""
