"""An alias of `coverage.Coverage`, for the tests that import it from here."""

from saga_monitor.discovery.coverage import Coverage as Tally

__all__ = ["Tally"]
