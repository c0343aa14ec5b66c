"""`saga-monitor dead-letters`, with its requests answered by the API in the test's process."""

import json
from types import SimpleNamespace

import pytest
import requests
from django.test import Client

from saga_monitor.cli import dead_letters as command_module
from saga_monitor.services.access import accounts
from tests.dead_letters.charges import DECLINABLE, answer_charges, failed_charges, group_of, retried, statuses
from tests.dead_letters.test_letter_amounts import fill
from tests.support.commands import run_in_process


@pytest.fixture
def app(bare_app):
    bare_app.install(text=DECLINABLE)
    return bare_app


@pytest.fixture
def command(app, monkeypatch):
    """A function that runs the command. The monitor's time passes while the command sleeps."""

    def request(method, url, headers, params=None, json=None, **options):
        prepared = requests.Request(method, url, params=params, json=json).prepare()
        answer = Client().generic(method, prepared.path_url, prepared.body or b"", "application/json", headers=headers)
        return SimpleNamespace(ok=answer.status_code < 400, reason=answer.reason_phrase, json=answer.json)

    monkeypatch.setattr(requests, "request", request)
    monkeypatch.setattr(command_module, "time", SimpleNamespace(sleep=app.run_for))
    token = accounts.create_token("script", "operator")
    return lambda *arguments: run_in_process("dead-letters", *arguments, TOKEN=token)


def test_a_failed_step_is_no_recovery_for_wait_or_in_the_list(app, command):
    declined, paid, *others = failed_charges(app, 4)
    answer_charges(app, declined={"c0", "c3"})
    refused = command("retry", declined, "--wait")
    assert (refused.returncode, json.loads(refused.stdout)["step_error"]) == (1, "API key revoked")
    assert "This is no recovery" in refused.stderr
    assert command("retry", paid, "--wait").returncode == 0
    bulk = command("retry", *others, "--canary", 0, "--wait")
    assert (bulk.returncode, json.loads(bulk.stdout)["step_failed"]) == (1, 1)

    def listed(*options):
        return [line.split("\t")[1] for line in command("list", *options).stdout.splitlines()]

    assert listed() == []
    assert sorted(listed("--status", "all")) == ["recovered", "recovered", "step_failed", "step_failed"]
    assert listed("--answer", "failed") == ["step_failed", "step_failed"]


@pytest.mark.parametrize(
    ("action", "before", "after"), [("retry", "to_send", "total"), ("resolve", "count", "resolved")]
)
def test_as_of_keeps_an_action_to_what_its_preview_counted(app, command, action, before, after):
    group = group_of(failed_charges(app, 2)[0])
    preview = json.loads(command(action, "--group", group, "--preview").stdout)
    app.run_for(0.5)
    assert (preview[before], statuses()) == (2, ["open", "open"])
    failed_charges(app, 3)
    unset = command(action, "--group", group, "--reason", "r", "--as-of", "")
    assert (unset.returncode, "as_of" in unset.stderr) == (2, True)
    done = command(action, "--group", group, "--reason", "r", "--as-of", preview["as_of"])
    assert json.loads(done.stdout)[after] == 2


def test_the_preview_of_one_retry_sends_nothing(app, command):
    [letter] = failed_charges(app)
    assert json.loads(command("retry", letter, "--preview").stdout)["topic"] == "pay"
    assert "nothing to --wait for" in command("retry", letter, "--preview", "--wait").stderr
    assert statuses() == ["open"]


def test_resolve_warns_of_a_retry_in_kafka_and_reopen_undoes_it(app, command):
    [letter] = failed_charges(app)
    retried(app, letter)
    assert "Missing option '--reason'" in command("resolve", letter).stderr
    assert "already in Kafka" in command("resolve", letter, "--preview").stderr
    resolved = command("resolve", letter, "--reason", "by hand")
    assert (json.loads(resolved.stdout)["status"], "already in Kafka" in resolved.stderr) == ("resolved", True)
    assert json.loads(command("reopen", letter, "--reason", "too soon").stdout)["status"] == "unconfirmed"
    assert "no resolution to undo" in command("reopen", letter, "--reason", "again").stderr


def test_lists_end_with_their_totals_and_resolve_gives_a_saga_its_outcome(app, command):
    fill(app)
    largest = command("list", "--sort", "amount", "--limit", "1", "--json")
    letter = json.loads(largest.stdout)
    assert letter["amount"] == "100.10"
    assert largest.stderr == command("groups").stderr == "The sagas of all that match amount to EUR 118.10 · JPY 5.\n"
    command("resolve", letter["id"], "--reason", "refunded", "--close-saga", "--outcome", "rolled_back")
    assert app.get(f"/sagas/order/{letter['saga']['id']}")["resolved_as"] == "rolled_back"
