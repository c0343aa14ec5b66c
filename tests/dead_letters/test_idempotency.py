"""An Idempotency-Key is used up exactly when its action took effect. These transactions really commit."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from django.db import OperationalError, connection, connections

from saga_monitor.domain.roles import ActorKind, Role
from saga_monitor.services import idempotency
from saga_monitor.services.actors import Actor
from saga_monitor.services.dead_letters.retry import retry_letter
from saga_monitor.services.idempotency import run_once
from saga_monitor.store.models import AuditEntry, OutboxMessage, RequestKey
from tests.support.app import START, InProcessApp
from tests.support.store import OPERATOR

PATIENCE_SECONDS = 60


@pytest.fixture(
    params=[
        pytest.param("sqlite", marks=pytest.mark.django_db(transaction=True)),
        pytest.param("postgresql", marks=pytest.mark.external),
    ]
)
def app(request, fake_clock):
    if request.param == "postgresql":
        return request.getfixturevalue("postgres_app")
    fake_clock.now = START
    app = InProcessApp(fake_clock)
    app.install()
    return app


@contextmanager
def failing_at(statement, table):
    """Make the database fail at each statement of that kind on that table."""

    def execute_or_fail(execute, sql, *more):
        if sql.startswith(statement) and f'"{table}"' in sql:
            raise OperationalError("the connection was lost")
        return execute(sql, *more)

    with connection.execute_wrapper(execute_or_fail):
        yield


@contextmanager
def failing_at_commit(*, takes_effect):
    """Make the commit of the transaction that stores a key report an error, whether or not it went through."""
    database = connections["default"]
    commit = database.commit
    keys_before = RequestKey.objects.count()

    def commit_or_fail():
        if RequestKey.objects.count() == keys_before:
            return commit()
        if takes_effect:
            commit()
        raise OperationalError("the connection was lost")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(database, "commit", commit_or_fail)
        yield


def test_a_database_error_at_any_point_leaves_one_retry_after_the_repeat(app):
    keys = RequestKey._meta.db_table
    faults = {
        "before": (lambda: failing_at("SELECT", keys), 0),
        "during": (lambda: failing_at("INSERT", OutboxMessage._meta.db_table), 0),
        "as the key is stored": (lambda: failing_at("INSERT", keys), 0),
        "at the commit": (lambda: failing_at_commit(takes_effect=False), 0),
        "after the commit": (lambda: failing_at_commit(takes_effect=True), 1),
    }
    app.get("/dead-letters")  # Makes the token.
    for letter, (key, (fault, retries_after_it)) in zip(app.failed_refunds(len(faults)), faults.items(), strict=True):
        path = f"/dead-letters/{letter}/retry"
        with fault():
            app.post(path, 503, key=key)
        assert OutboxMessage.objects.filter(letter_id=letter).count() == retries_after_it, key
        answer = app.post(path, 202, key=key)
        assert app.post(path, 202, key=key) == answer
        assert answer["action_id"] == str(AuditEntry.objects.get(letter_id=letter).uid)
    app.run_for(0.5)
    assert sorted(record.key for record in app.kafka.sent) == [b"k0", b"k1", b"k2", b"k3", b"k4"]


def test_a_bulk_resolve_that_was_interrupted_can_be_repeated(app):
    body = {"ids": app.failed_refunds(2), "reason": "by hand"}
    app.get("/dead-letters")
    with failing_at("INSERT", RequestKey._meta.db_table):
        app.post("/bulk-resolves", 503, key="once", **body)
    app.post("/bulk-resolves", 200, key="once", **body)
    assert AuditEntry.objects.filter(action="resolve").count() == 2


def test_a_repeat_that_comes_while_the_first_request_runs_gets_its_answer(app, monkeypatch):
    [letter] = app.failed_refunds()
    both_have_come = threading.Barrier(2, timeout=PATIENCE_SECONDS)
    text_lock = idempotency.text_lock

    def lock_together(digest):
        both_have_come.wait()
        return text_lock(digest)

    def request():
        try:
            return run_once(OPERATOR, "once", "digest", lambda: str(retry_letter(OPERATOR, letter).uid))
        finally:
            connections.close_all()

    monkeypatch.setattr(idempotency, "text_lock", lock_together)
    with ThreadPoolExecutor(2) as threads:
        answers = [threads.submit(request) for _ in range(2)]
    assert [answer.result() for answer in answers] == [str(OutboxMessage.objects.get().action.uid)] * 2


def test_a_person_and_a_token_of_the_same_name_do_not_share_keys(db):
    person, token = (Actor("ops", Role.OPERATOR, kind) for kind in (ActorKind.PERSON, ActorKind.TOKEN))
    assert run_once(person, "once", "digest", lambda: "the person's") == "the person's"
    assert run_once(token, "once", "digest", lambda: "the token's") == "the token's"
    assert run_once(person, "once", "digest", lambda: "another") == "the person's"
