import re
import tomllib

import pytest
import yaml

from tests.deploy.compose import compose_config, compose_services
from tests.support.paths import ROOT

WRITTEN = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
DOCKERFILE = (ROOT / "Dockerfile").read_text()


@pytest.mark.external
def test_it_refuses_to_run_without_passwords_and_says_how_to_make_them(tmp_path):
    result = compose_config(tmp_path)
    assert result.returncode != 0
    assert "make .env" in result.stderr


@pytest.mark.external
def test_each_checkout_gets_its_own_private_passwords(tmp_path_factory):
    secrets = []
    for folder in (tmp_path_factory.mktemp("checkout") for _ in range(2)):
        services = compose_services(folder)
        assert (folder / ".env").stat().st_mode & 0o077 == 0
        secrets += [
            services["postgres"]["environment"]["POSTGRES_PASSWORD"],
            services["redis"]["environment"]["REDISCLI_AUTH"],
            services["grafana"]["environment"]["GF_SECURITY_ADMIN_PASSWORD"],
            services["web"]["environment"]["SAGA_MONITOR_SECRET_KEY"],
        ]
    assert len(set(secrets)) == len(secrets)
    assert all(len(secret) == 64 for secret in secrets)


@pytest.mark.parametrize("name", WRITTEN)
def test_a_service_is_pinned_on_loopback_and_mounts_what_exists(name):
    service = WRITTEN[name]
    assert "build" in service or re.search(r":v?\d+\.\d+", service["image"])
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    for source in (volume.split(":")[0] for volume in service.get("volumes", [])):
        assert source == name or (ROOT / source).is_dir()


def test_every_server_has_a_health_check():
    unchecked = {name for name, service in WRITTEN.items() if "healthcheck" not in service}
    assert unchecked == {"migrate", "participants-setup", "traffic"}


def test_the_image_is_pinned_and_does_not_run_as_root():
    assert all(re.search(r":\d+\.\d+\.\d+", image) for image in re.findall(r"^FROM (\S+)", DOCKERFILE, re.M))
    assert int(re.findall(r"^USER (\S+)", DOCKERFILE, re.M)[-1]) > 0


def test_the_build_context_holds_all_that_goes_into_the_wheel():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wheel = project["tool"]["hatch"]["build"]["targets"]["wheel"]
    needed = {*wheel["packages"], *wheel["force-include"], project["project"]["readme"]}
    assert needed <= set(re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.M))
