"""A dispatcher freezes just after it has found its claim good, so it will produce when it wakes."""

import os
import signal

import httpx
import psycopg
import pytest

from harness.chaos.failpoints import Failpoint
from harness.servers import Postgres, wait_until
from saga_monitor.domain.times import SECOND
from saga_monitor.services.outbox.recovery import SECOND_LOOK, WAIT_OUT
from tests.chaos.deployment import trapped_deployment
from tests.support.migrated import PostgresStores


@pytest.fixture(scope="module")
def own_postgres():
    with Postgres({"fsync": "off"}) as server:
        yield server


@pytest.fixture(scope="module")
def deployment(tmp_path_factory, kafka, own_postgres, redis):
    stores = PostgresStores(own_postgres.url)
    with trapped_deployment(tmp_path_factory.mktemp("frozen"), kafka, stores, redis, work=2) as deployment:
        yield deployment


def test_no_other_process_sends_for_a_frozen_dispatcher(deployment):
    letter = deployment.dead_letter("frozen", "reserve")
    action, dispatcher = deployment.retry_into_failpoint(letter, Failpoint.BEFORE_PRODUCE, signal.SIGSTOP)
    frozen_at = deployment.monitor.metric("saga_monitor_outbox_oldest_seconds")
    long_enough = frozen_at + (WAIT_OUT + 2 * SECOND_LOOK) / SECOND
    wait_until(lambda: deployment.monitor.metric("saga_monitor_outbox_oldest_seconds") > long_enough, interval=1)
    assert deployment.copies(action, "reserve") == 0

    dispatcher.signal(signal.SIGCONT)
    deployment.wait_until_the_outbox_is_empty()
    assert deployment.copies(action, "reserve") == 1
    assert deployment.letter(letter)["status"] == "retrying"


def test_a_restart_of_the_store_does_not_make_a_frozen_dispatcher_count_as_dead(deployment, own_postgres):
    letter = deployment.dead_letter("forgotten", "release")
    action, dispatcher = deployment.retry_into_failpoint(letter, Failpoint.BEFORE_PRODUCE, signal.SIGSTOP)
    own_postgres.kill()
    own_postgres.start()
    wait_until(lambda: deployment.letter(letter)["status"] == "unconfirmed", interval=0.5, ignoring=(httpx.HTTPError,))
    assert "The store was restarted" in deployment.letter(letter)["send_problem"]
    assert deployment.copies(action, "release") == 0

    dispatcher.signal(signal.SIGCONT)
    assert wait_until(lambda: deployment.copies(action, "release")) == 1


@pytest.mark.external
def test_crash_recovery_inside_a_running_server_counts_as_a_restart(own_postgres):
    """The check rests on this behaviour of PostgreSQL, whose start time stays the same."""

    def ask(query):
        with psycopg.connect(own_postgres.url) as connection:
            return connection.execute(query).fetchone()

    times = "SELECT pg_postmaster_start_time(), stats_reset FROM pg_stat_bgwriter"
    started, reset = ask(times)
    with psycopg.connect(own_postgres.url) as victim:
        os.kill(victim.info.backend_pid, signal.SIGKILL)
        wait_until(lambda: ask(times)[1] > reset, "the reset", ignoring=(psycopg.OperationalError,))
    assert ask(times)[0] == started
