"""`saga-monitor demo` as a process, with its temporary folder where a test can see it."""

import os
import re
import subprocess
import sys

from harness.monitor import COMMAND, Api
from harness.servers import Process, free_port


class Demo(Process):
    """Runs the demo on a free port, and drives it by what it prints."""

    def __init__(self, folder, *flags, env=None):
        port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        self.temporary = folder / "tmp"
        self.temporary.mkdir()
        env = {"TMPDIR": str(self.temporary), **(env or {})}
        super().__init__([*COMMAND, "demo", "--port", port, *flags], log=folder / "demo.log", env=env)

    def sign_in_link(self):
        self.wait_for_http(f"{self.url}/healthz")
        return re.search(r"http://\S+/sign-in/\S+", self.output)[0]

    def printed(self, name):
        self.sign_in_link()
        return re.search(rf"export {name}=(\S+)", self.output)[1]

    def participants(self, *arguments):
        """Run `python -m participants` as from another terminal, and return its output."""
        env = os.environ | {"PARTICIPANTS_DATABASE_URL": self.printed("PARTICIPANTS_DATABASE_URL")}
        return subprocess.check_output([sys.executable, "-m", "participants", *arguments], env=env, text=True).strip()

    def start_incident(self, name):
        """Start one of the demo's incidents, and return the ids of the sagas that run into it."""
        return self.participants("incident", "start", name).split()

    def api(self):
        return Api(self.url, self.printed("SAGA_MONITOR_TOKEN"))


def group_is_gone(leader):
    try:
        os.killpg(leader, 0)
    except ProcessLookupError:
        return True
    return False
