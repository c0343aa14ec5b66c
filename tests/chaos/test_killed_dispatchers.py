"""Three dispatchers die in mid-send, one after another, so that their sends are waited out together."""

import signal
from types import SimpleNamespace

import pytest

from harness.chaos.failpoints import Failpoint
from tests.chaos.deployment import trapped_deployment


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def aftermath(request, kafka, tmp_path_factory):
    servers = [request.getfixturevalue(name) for name in ("postgres", "redis") if request.param == "postgres"]
    with trapped_deployment(tmp_path_factory.mktemp("killed"), kafka, *servers) as deployment:

        def kill_dispatcher(saga_id, topic, point, meanwhile=lambda: None):
            letter = deployment.dead_letter(saga_id, topic)
            action, dispatcher = deployment.retry_into_failpoint(letter, point, signal.SIGKILL)
            copies_then = deployment.copies(action, topic)
            meanwhile()
            dispatcher.start()
            dispatcher.wait_for_http(f"{deployment.monitor.url}/readyz")
            return SimpleNamespace(letter=letter, action=action, copies_then=copies_then)

        def recreate():
            kafka.delete_topics(deployment.prefix + "charge")
            deployment.create("charge")

        after = kill_dispatcher("after", "release", Failpoint.AFTER_PRODUCE)
        recreated = kill_dispatcher("recreated", "charge", Failpoint.AFTER_PRODUCE, recreate)
        # This one is last because it is sent again, which would run into a failpoint that was set for another.
        before = kill_dispatcher("before", "reserve", Failpoint.BEFORE_PRODUCE)
        deployment.wait_until_the_outbox_is_empty()
        yield SimpleNamespace(deployment=deployment, before=before, after=after, recreated=recreated)


def test_a_message_whose_dispatcher_died_before_the_produce_is_sent_once(aftermath):
    deployment, message = aftermath.deployment, aftermath.before
    assert (message.copies_then, deployment.copies(message.action, "reserve")) == (0, 1)
    letter = deployment.letter(message.letter)
    assert (letter["status"], letter["send_problem"]) == ("retrying", None)


def test_a_message_whose_dispatcher_died_before_its_record_is_found_and_not_repeated(aftermath):
    deployment, message = aftermath.deployment, aftermath.after
    assert (message.copies_then, deployment.copies(message.action, "release")) == (1, 1)
    letter = deployment.letter(message.letter)
    assert (letter["status"], letter["send_problem"]) == ("retrying", None)


def test_a_message_whose_destination_was_made_again_is_unconfirmed_and_not_repeated(aftermath):
    deployment, message = aftermath.deployment, aftermath.recreated
    assert (message.copies_then, deployment.copies(message.action, "charge")) == (1, 0)
    letter = deployment.letter(message.letter)
    assert letter["status"] == "unconfirmed"
    assert "was deleted since" in letter["send_problem"]
    assert deployment.api.post(f"/dead-letters/{message.letter}/retry", json={}).status_code == 409
