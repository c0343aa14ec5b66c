import pytest

from saga_monitor.config.environment import Environment, SettingError
from saga_monitor.config.single_sign_on import read_single_sign_on
from saga_monitor.config.site import read_site

OIDC = {
    "PUBLIC_URL": "https://ops.example",
    "OIDC_ISSUER": "https://id.example",
    "OIDC_CLIENT_ID": "monitor",
    "OIDC_CLIENT_SECRET": "hunter2hunter2",
    "VIEWER_GROUPS": "staff",
}


def read(**settings):
    environment = Environment({f"SAGA_MONITOR_{name}": str(value) for name, value in settings.items()})
    site = read_site(environment)
    return site, read_single_sign_on(environment, site)


@pytest.mark.parametrize(
    ("written", "origin", "prefix"),
    [
        ("https://Ops.Example:443/sagas/", "https://ops.example", "/sagas"),
        ("http://ops.example:8000/", "http://ops.example:8000", ""),
        (" https://[fd00::1]:8443/a/b.c ", "https://[fd00::1]:8443", "/a/b.c"),
    ],
)
def test_the_public_url_is_read_as_a_browser_would_send_it(written, origin, prefix):
    site, _ = read(PUBLIC_URL=written)
    assert (site.origin, site.prefix) == (origin, prefix)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("PUBLIC_URL", {"PUBLIC_URL": "ops.example"}),
        ("PUBLIC_URL", {"PUBLIC_URL": "https://"}),
        ("PUBLIC_URL", {"PUBLIC_URL": "https://ops.example:port"}),
        ("PUBLIC_URL", {"PUBLIC_URL": "https://ops.example/a b"}),
        ("PUBLIC_URL", {"PUBLIC_URL": "https://ops.example/../a"}),
        ("PUBLIC_URL", {"PUBLIC_URL": "https://ops.example/?a=1"}),
        ("PUBLIC_URL", {"PUBLIC_URL": "https://me:hunter2hunter2@ops.example"}),
        ("ALLOWED_HOSTS", {"ALLOWED_HOSTS": "https://ops.example"}),
        ("ALLOWED_HOSTS", {"ALLOWED_HOSTS": "ops.example:8000"}),
        ("TRUSTED_PROXIES", {"TRUSTED_PROXIES": "nginx"}),
        ("TRUSTED_PROXIES", {"TRUSTED_PROXIES": "0.0.0.0/0"}),
        ("TRUSTED_PROXIES", {"PROXY_USER_HEADER": "X-User"}),
        ("PROXY_USER_HEADER", {"PROXY_USER_HEADER": "HTTP_X_USER"}),
        ("PROXY_USER_HEADER", {"PROXY_GROUPS_HEADER": "X-Groups"}),
        ("OIDC_CLIENT_ID", OIDC | {"OIDC_CLIENT_ID": ""}),
        ("PUBLIC_URL", OIDC | {"PUBLIC_URL": ""}),
        ("OIDC_ISSUER", OIDC | {"OIDC_ISSUER": "http://id.example"}),
        ("OIDC_SCOPES", OIDC | {"OIDC_SCOPES": "openid,profile"}),
        ("VIEWER_GROUPS", OIDC | {"VIEWER_GROUPS": ""}),
        ("OIDC_CLIENT_SECRET", OIDC | {"OIDC_CLIENT_SECRET_FILE": "both"}),
        ("OIDC_CLIENT_SECRET_FILE", OIDC | {"OIDC_CLIENT_SECRET": "", "OIDC_CLIENT_SECRET_FILE": "missing"}),
    ],
)
def test_a_wrong_setting_is_named_and_no_secret_is_repeated(name, settings):
    with pytest.raises(SettingError, match=f"^SAGA_MONITOR_{name} ") as refusal:
        read(**settings)
    assert "hunter2" not in str(refusal.value)


def test_a_secret_comes_from_a_file_without_its_line_end(tmp_path):
    (tmp_path / "secret").write_bytes(b"from-a-file\r\n")
    _, sign_on = read(**OIDC | {"OIDC_CLIENT_SECRET": "", "OIDC_CLIENT_SECRET_FILE": tmp_path / "secret"})
    assert sign_on.oidc.client_secret == "from-a-file"
    assert "from-a-file" not in repr(sign_on)


def test_the_highest_role_of_a_persons_groups_stands():
    _, sign_on = read(ADMIN_GROUPS="platform", OPERATOR_GROUPS="on call, payments", VIEWER_GROUPS="staff")
    assert sign_on.role_for(["staff", "on call"]) == "operator"
    assert sign_on.role_for(["payments", "platform"]) == "admin"
    assert sign_on.role_for(["guests", "*"]) is None


def test_a_star_gives_a_role_to_everyone():
    assert read(VIEWER_GROUPS="*")[1].role_for([]) == "viewer"
