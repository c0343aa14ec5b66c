"""`saga-monitor demo` as a process, with its temporary folder where a test can see it."""

import os
import re
import subprocess
import sys
from pathlib import Path

import httpx

from harness.servers import Process, free_port

PROGRAM = Path(sys.executable).with_name("saga-monitor")


class Demo(Process):
    def __init__(self, folder, *flags, env=None):
        port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        self.temporary = folder / "tmp"
        self.temporary.mkdir()
        env = {"TMPDIR": str(self.temporary), **(env or {})}
        super().__init__([PROGRAM, "demo", "--port", port, *flags], log=folder / "demo.log", env=env)

    def sign_in_link(self):
        self.wait_for_http(f"{self.url}/healthz")
        return re.search(r"http://\S+/sign-in/\S+", self.output)[0]

    def beside(self, *command):
        """Run a command as in another terminal, with the settings that the demo printed."""
        printed = dict(re.findall(r"export (\w+)=(\S+)", self.output))
        env = {name: value for name, value in self.env.items() if name != "TMPDIR"} | printed
        return subprocess.run(command, env=env, check=True, text=True, stdout=subprocess.PIPE).stdout.strip()

    def api(self, *store_flags):
        self.sign_in_link()
        token = self.beside(PROGRAM, "token", "create", "test", "--role", "operator", *store_flags)
        headers = {"Authorization": f"Bearer {token}"}
        return httpx.Client(base_url=f"{self.url}/api/v1", headers=headers, timeout=60, trust_env=False)


def group_is_gone(leader):
    try:
        os.killpg(leader, 0)
    except ProcessLookupError:
        return True
    return False
