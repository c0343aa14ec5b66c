"""Extends the monitor's Django settings with the Demo page and a log for the services."""

import os
from copy import deepcopy
from typing import Any

from participants.settings import setting
from saga_monitor import settings as _monitor
from saga_monitor.settings import *  # noqa: F403

INSTALLED_APPS = [*_monitor.INSTALLED_APPS, "saga_monitor.demo"]
ROOT_URLCONF = "saga_monitor.demo.urls"
PARTICIPANTS_DATABASE_URL = setting("DATABASE_URL")

# The services fail on purpose. They log to a file, since in the terminal their errors would look like the monitor's.
SERVICES_LOG = _monitor.MONITOR.data_dir / "services.log"
_logging: dict[str, Any] = deepcopy(_monitor.LOGGING)
_logging["handlers"]["services"] = {
    "class": "logging.FileHandler",
    "filename": SERVICES_LOG,
    "encoding": "utf-8",
    "formatter": _logging["handlers"]["stderr"]["formatter"],
}
for _name, _level in {"participants": "INFO", "celery": "WARNING"}.items():
    _logging["loggers"][_name] = {"handlers": ["services"], "level": _level, "propagate": False}
if "SAGA_MONITOR_LOG_LEVEL" not in os.environ:
    # A line for each change of state would scroll the sign-in link away.
    _logging["loggers"]["saga_monitor"] = {"level": "WARNING"}
LOGGING = _logging
