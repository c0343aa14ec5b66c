"""Sign-in by OIDC and by a proxy's headers, on a running `web`."""

import httpx
import pytest
from joserfc.jwk import RSAKey

from tests.deploy.oidc_provider import CLIENT_ID, CLIENT_SECRET, Provider
from tests.deploy.visitor import Visitor
from tests.support.http_server import serving
from tests.support.migrated import MigratedMonitor

GROUPS = {"ADMIN_GROUPS": "platform", "OPERATOR_GROUPS": "on-call", "VIEWER_GROUPS": "staff"}


@pytest.fixture(scope="module")
def provider():
    provider = Provider()
    with serving(provider.answer) as provider.url:
        yield provider


def start(monitor, **settings):
    monitor.env |= {f"SAGA_MONITOR_{name}": value for name, value in (GROUPS | settings).items()}
    return monitor.start("web")


@pytest.fixture(scope="module")
def web(tmp_path_factory, provider):
    with MigratedMonitor(tmp_path_factory.mktemp("sso")) as monitor:
        start(
            monitor,
            PUBLIC_URL=monitor.url,
            OIDC_ISSUER=provider.url,
            OIDC_CLIENT_ID=CLIENT_ID,
            OIDC_CLIENT_SECRET=CLIENT_SECRET,
            OIDC_GROUPS_CLAIM="realm.groups",
            TRUSTED_PROXIES="127.0.0.1",
            PROXY_USER_HEADER="X-User",
            PROXY_GROUPS_HEADER="X-Groups",
        )
        monitor.run("user", "create", "local", "--role", "admin")
        yield monitor


@pytest.fixture
def arrive(web, provider):
    def arrive(name, *groups, **claims):
        provider.will_sign_in(**{"sub": f"id-{name}", "preferred_username": name, "realm": {"groups": groups}} | claims)
        visitor = Visitor(web.url)
        visitor.answer = visitor.get("/sign-in/oidc", params={"next": "/sagas?stuck=true"})
        return visitor

    return arrive


def test_a_person_gets_their_groups_role_and_reaches_the_page_they_came_for(web, arrive):
    assert "/sign-in/oidc?next=%2Fsagas" in Visitor(web.url).get("/sagas").text
    visitor = arrive("olga", "staff", "on-call")
    assert visitor.answer.url == f"{web.url}/sagas?stuck=true"
    assert visitor.who() == ("olga", "operator")


def test_groups_are_fetched_where_the_token_lacks_them(web, provider):
    provider.will_sign_in(sub="7", email="uma@example.com", userinfo={"realm": {"groups": ["staff"]}})
    visitor = Visitor(web.url)
    visitor.get("/sign-in/oidc")
    assert visitor.who() == ("uma@example.com", "viewer")


def test_each_sign_in_renews_the_role_of_all_the_persons_sessions(arrive):
    earlier = arrive("rita", "platform")
    arrive("rita", "staff")
    assert earlier.who() == ("rita", "viewer")
    assert "in no group" in arrive("rita", "guests").answer.text
    assert earlier.who() is None


@pytest.mark.parametrize(
    "fault",
    [
        {"aud": "another-client"},
        {"iss": "https://other.example"},
        {"nonce": "another-sign-in"},
        {"exp": 1},
        {"signing_key": RSAKey.generate_key(parameters={"kid": "1"})},
    ],
    ids=lambda fault: next(iter(fault)),
)
def test_a_token_that_is_not_ours_signs_nobody_in(arrive, fault):
    visitor = arrive("eve", "platform", **fault)
    assert visitor.answer.status_code == 403
    assert visitor.who() is None


def test_the_providers_answer_works_only_in_the_browser_that_asked(web, provider):
    provider.will_sign_in(sub="8", realm={"groups": ["staff"]})
    to_provider = Visitor(web.url).get("/sign-in/oidc", follow_redirects=False).headers["location"]
    other = Visitor(web.url)
    assert other.get(to_provider).status_code == 403
    assert other.who() is None


def test_a_name_does_not_give_anothers_account(arrive):
    arrive("ada", "platform")
    for name in ("local", "ada", "admin"):
        visitor = arrive(name, "staff", sub="someone-else")
        assert visitor.answer.status_code == 403
        assert visitor.who() is None


def test_such_an_account_can_be_disabled_and_gets_no_password(web, arrive):
    visitor = arrive("dora", "staff")
    assert visitor.submit("/password", new="a side door", again="a side door").status_code == 409
    web.run("user", "disable", "dora")
    assert visitor.who() is None
    assert "disabled" in arrive("dora", "staff").answer.text


def test_a_provider_that_is_unavailable_gives_a_page_and_no_link_is_printed(monitor):
    with serving(lambda *_: (503, {}, b"")) as issuer:
        oidc = {"OIDC_ISSUER": issuer, "OIDC_CLIENT_ID": CLIENT_ID, "OIDC_CLIENT_SECRET": CLIENT_SECRET}
        process = start(monitor, PUBLIC_URL=monitor.url, **oidc)
        assert Visitor(monitor.url).get("/sign-in/oidc").status_code == 502
    assert "SAGA_MONITOR_OIDC_ISSUER failed" in process.output
    assert "Sign in, once" not in process.output


def test_a_proxys_headers_decide_each_request(web):
    visitor = Visitor(web.url, headers={"X-User": "paul", "X-Groups": "staff, on-call"})
    assert visitor.who() == ("paul", "operator")
    assert visitor.get("/api/v1/sagas").status_code == 200
    visitor.headers["X-Groups"] = "staff"
    assert visitor.who() == ("paul", "viewer")
    visitor.headers["X-User"] = "petra"
    assert visitor.who() == ("petra", "viewer")
    del visitor.headers["X-User"]
    assert visitor.who() is None


@pytest.mark.parametrize(
    "headers",
    [
        [("X-User", "eve"), ("X-Groups", "guests")],
        [("X-User", "eve"), ("X-User", "paul"), ("X-Groups", "staff")],
        [("X_User", "eve"), ("X-Groups", "staff")],
        [("X-User", "eve"), ("X_Groups", "platform")],
        [("X-User", "local"), ("X-Groups", "staff")],
    ],
)
def test_headers_in_doubt_sign_nobody_in(web, headers):
    assert httpx.get(f"{web.url}/api/v1/sagas", headers=headers, timeout=60).status_code in (401, 403)


def test_the_headers_of_any_other_client_are_ignored(monitor):
    start(monitor, TRUSTED_PROXIES="192.0.2.1", PROXY_USER_HEADER="X-User", PROXY_GROUPS_HEADER="X-Groups")
    headers = {"X-User": "eve", "X-Groups": "platform", "X-Forwarded-For": "192.0.2.1"}
    assert Visitor(monitor.url, headers=headers).who() is None
