"""An alias of `environment.start_environment`, for the tests that import it from here."""

from harness.chaos.environment import start_environment as set_stage

__all__ = ["set_stage"]
