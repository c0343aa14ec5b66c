"""Aliases of names in `coverage_report`, for the tests that import them from here."""

from saga_monitor.discovery.coverage_report import definition_problems as definition_faults
from saga_monitor.discovery.coverage_report import unassigned_records as leftovers

__all__ = ["definition_faults", "leftovers"]
