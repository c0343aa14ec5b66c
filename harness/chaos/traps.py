"""Aliases of names in `failpoints`, for the tests that import them from here."""

from harness.chaos.failpoints import Failpoint as Point
from harness.chaos.failpoints import Failpoints as Traps

__all__ = ["Point", "Traps"]
