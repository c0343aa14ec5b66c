"""Whatever the channel layer loses, a client that obeys `resync` ends with the newest state."""

import asyncio
import json

import pytest
from asgiref.testing import ApplicationCommunicator

from saga_monitor.live.changes import Changes, Envelope, SagaChange
from saga_monitor.live.hub import Hub
from saga_monitor.web.live import guarded_socket, saga_socket


def saga(version):
    return Changes([SagaChange("payment", "a", version, json.dumps({"version": version}).encode())])


@pytest.fixture
def heard(monkeypatch):
    """The messages that a socket sends for envelopes which arrive all at once."""
    hub = Hub()

    async def anyone(scope):
        return object()

    monkeypatch.setattr(saga_socket, "hub", hub)
    monkeypatch.setattr(saga_socket, "socket_actor", anyone)
    monkeypatch.setattr(guarded_socket, "socket_actor", anyone)

    async def listen(envelopes):
        client = ApplicationCommunicator(saga_socket.LiveSocket.as_asgi(), {"type": "websocket", "query_string": b""})
        await client.send_input({"type": "websocket.connect"})
        assert (await client.receive_output(60))["type"] == "websocket.accept"
        for envelope in envelopes:
            hub.receive(envelope)
        frames = [await client.receive_output(60)]
        while not await client.receive_nothing():
            frames.append(await client.receive_output(60))
        return [json.loads(frame["text"]) for frame in frames]

    return lambda *envelopes: asyncio.run(listen(envelopes))


def test_a_saga_that_is_older_than_a_lost_message_never_follows_the_resync(heard):
    messages = heard(Envelope("ingest", 1, saga(1)), Envelope("ingest", 3, Changes()))
    assert messages == [{"sagas": [{"version": 1}]}, {"resync": True}]


def test_a_process_that_wakes_late_does_not_undo_a_newer_state(heard):
    assert heard(Envelope("one", 1, saga(2)), Envelope("zombie", 1, saga(1))) == [{"sagas": [{"version": 2}]}]


def test_a_client_that_is_behind_gets_several_changes_in_one_message(heard):
    messages = heard(*(Envelope("ingest", number, saga(number)) for number in (1, 2, 3)))
    assert messages == [{"sagas": [{"version": 1}, {"version": 2}, {"version": 3}]}]


def test_a_queue_is_bounded_by_its_bytes(heard, monkeypatch):
    monkeypatch.setattr(saga_socket, "_MAX_QUEUED_BYTES", 20)
    messages = heard(*(Envelope("ingest", number, saga(number)) for number in (1, 2, 3)))
    assert messages == [{"resync": True}, {"sagas": [{"version": 3}]}]
