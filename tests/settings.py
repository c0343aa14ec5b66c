"""Settings for the tests that run Django in the test process. Nothing comes from the developer's own."""

import atexit
import os
import shutil
import tempfile

_data_dir = tempfile.mkdtemp(prefix="saga-monitor-tests-")
atexit.register(shutil.rmtree, _data_dir, ignore_errors=True)
for _name in [name for name in os.environ if name.startswith("SAGA_MONITOR_")]:
    del os.environ[_name]
os.environ["SAGA_MONITOR_DATA_DIR"] = _data_dir

from saga_monitor.settings import *  # noqa: E402, F403

ALLOWED_HOSTS = [*ALLOWED_HOSTS, "testserver"]  # noqa: F405
# A file, so that a test's threads share it.
DATABASES["default"]["TEST"] = {"NAME": f"{_data_dir}/test.sqlite3"}  # noqa: F405
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
