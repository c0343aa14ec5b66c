"""The wheel, installed with its runtime dependencies alone, away from the checkout."""

import re
import sys

import httpx
import pytest

from harness.servers import MockKafka, Process, free_port
from tests.deploy.main_job import outage_letters, retry_and_see_the_rollback_end
from tests.deploy.visitor import Visitor
from tests.support.demo import Demo
from tests.support.paths import DEPLOY, ROOT

# It installs from a package index.
pytestmark = pytest.mark.external


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The folder of its programs. The wheel is built from the sdist, so that one must be whole too."""
    folder = tmp_path_factory.mktemp("wheel")

    def run(*command):
        Process(command, log=folder / "log", cwd=folder).run(timeout=540)

    run(sys.executable, "-m", "build", "--outdir", folder, ROOT)
    run(sys.executable, "-m", "venv", "--without-pip", "venv")
    pip = [sys.executable, "-m", "pip", "--python", folder / "venv/bin/python"]
    run(*pip, "install", "--no-compile", "--constraint", ROOT / "constraints.txt", *folder.glob("*.whl"))
    return folder / "venv/bin"


def assert_pages_are_whole(url, link):
    visitor = Visitor(url)
    page = visitor.get(link).raise_for_status().text
    assert visitor.who() == ("admin", "admin")
    files = re.findall(r'"(/static/[^"]+)"', page)
    assert files
    for path in [*files, "/sagas", "/dead-letters", "/accounts"]:
        visitor.get(path).raise_for_status()
    return visitor


def test_the_demo_does_the_main_job(installed, tmp_path):
    demo = Demo(tmp_path, "--rate", "0")
    demo.command[0] = str(installed / "saga-monitor")
    with demo, demo.api() as api:
        assert_pages_are_whole(demo.url, demo.sign_in_link()).get("/demo").raise_for_status()
        retry_and_see_the_rollback_end(api, outage_letters(api, demo.participants)[0])


def test_up_runs_without_loading_celery(installed, tmp_path):
    (definitions,) = installed.parent.glob("lib/*/site-packages/participants/definitions")
    url = f"http://127.0.0.1:{free_port()}"
    with MockKafka() as kafka:
        flags = ["--definitions", definitions, "--kafka", kafka.address, "--port", httpx.URL(url).port]
        env = {"SAGA_MONITOR_DATA_DIR": "data", "PYTHONPROFILEIMPORTTIME": "1"}
        with Process([installed / "saga-monitor", "up", *flags], log=tmp_path / "log", env=env, cwd=tmp_path) as up:
            up.wait_for_http(f"{url}/readyz")
            assert_pages_are_whole(url, re.search(r"http\S+/sign-in/\S+", up.output)[0])
            assert up.stop() == 0
    imported = set(re.findall(r"^import time:.*\| +(\w+)", up.output, re.M))
    assert imported & {"django", "celery", "participants"} == {"django"}


def test_the_rules_dashboard_and_runbooks_come_with_it(installed, tmp_path):
    Process([installed / "saga-monitor", "export-monitoring", "out"], log=tmp_path / "log", cwd=tmp_path).run()
    shipped = {path.relative_to(DEPLOY): path for path in DEPLOY.rglob("*") if path.is_file()}
    for name, source in {**shipped, "docs/alerts.md": ROOT / "docs/alerts.md"}.items():
        assert (tmp_path / "out" / name).read_bytes() == source.read_bytes()
