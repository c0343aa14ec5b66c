"""Settings and the commands around them, as a person at a terminal meets them."""

import os
import subprocess
import sys

import pytest

from harness.monitor import COMMAND
from harness.servers import free_port
from saga_monitor.config.environment import Environment
from saga_monitor.config.settings import read_settings, secret_key
from saga_monitor.config.single_sign_on import read_single_sign_on
from saga_monitor.config.site import read_site
from tests.deploy.visitor import Visitor
from tests.support.commands import run_in_process
from tests.support.paths import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def run(monitor):
    def run(*arguments, program=COMMAND, stdin="", **settings):
        env = {"PATH": os.environ["PATH"], **monitor.env, **{f"SAGA_MONITOR_{k}": v for k, v in settings.items()}}
        return subprocess.run([*program, *arguments], env=env, input=stdin, capture_output=True, text=True, check=False)

    return run


def test_djangos_deployment_check_is_clean(run):
    manage = [sys.executable, ROOT / "manage.py"]
    result = run("check", "--deploy", "--fail-level=WARNING", program=manage, PUBLIC_URL="https://ops.example/sagas")
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("READONLY", "true", "Did you mean SAGA_MONITOR_READ_ONLY?"),
        ("LOG_FORMAT", "xml", "text, json"),
        ("SECRET_KEY", "hunter2", "32 random characters"),
        ("SESSION_LIFETIME", "soon", "is wrong"),
        ("REDIS_URL", "cache:6379/hunter2", "redis://"),
        ("DATABASE_URL", f"postgresql://saga:hunter2@127.0.0.1:{free_port()}/saga", "cannot be opened"),
    ],
    ids=lambda text: text[:12],
)
def test_a_wrong_setting_stops_the_start_by_name(run, name, value, cause):
    result = run("migrate", **{name: value})
    assert result.returncode == 2
    assert f"Error: SAGA_MONITOR_{name} " in result.stderr
    assert cause in result.stderr
    assert "hunter2" not in result.stderr
    assert "Traceback" not in result.stderr


def test_what_kubernetes_adds_to_the_environment_is_no_mistake(run):
    links = {"PORT": "tcp://192.0.2.1:80", "DATABASE_PORT": "tcp://192.0.2.2:5432", "SERVICE_HOST": "192.0.2.1"}
    assert run("migrate", **links).returncode == 0


def test_every_setting_is_documented(tmp_path):
    environment = Environment({})
    read_settings(environment)
    read_single_sign_on(environment, read_site(environment))
    secret_key(environment, tmp_path)
    asked, page = environment._asked, (ROOT / "docs/settings.md").read_text()
    assert [
        name for name in asked if f"`{name}`" not in page and name.removesuffix("_FILE") not in asked - {name}
    ] == []


def test_accounts_are_managed_with_no_terminal(run, monitor):
    generated = run("user", "create", "ada", "--role", "admin").stdout.strip()
    assert run("user", "create", "olga", "--role", "viewer", stdin="short\n").returncode == 2
    assert run("user", "create", "olga", "--role", "viewer", stdin="from a pipe\r\n").stdout == ""
    run("user", "role", "olga", "--role", "operator")
    assert run("user", "list").stdout == "ada\tadmin\tpassword\tactive\nolga\toperator\tpassword\tactive\n"
    unknown = run("user", "password", "nobody")
    assert (unknown.returncode, unknown.stdout) == (2, "")

    assert "Sign in, once" not in monitor.start("web").output
    for name, password, role in [("ada", generated, "admin"), ("olga", "from a pipe", "operator")]:
        visitor = Visitor(monitor.url)
        visitor.submit("/sign-in", username=name, password=password)
        assert visitor.who() == (name, role)


def test_an_export_does_not_replace_a_teams_own_thresholds(tmp_path):
    rules = tmp_path / "out/prometheus/alerts.yml"
    assert str(rules) in run_in_process("export-monitoring", tmp_path / "out").stdout
    rules.write_text("tuned")
    assert run_in_process("export-monitoring", tmp_path / "out").returncode == 2
    assert rules.read_text() == "tuned"
    assert run_in_process("export-monitoring", tmp_path / "out", "--force").returncode == 0
    assert "SagaStuck" in rules.read_text()
