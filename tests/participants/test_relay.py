"""A relay that is down or blocked, judged by its group's committed offsets, which is all that a monitor can see."""

import logging
import uuid
from contextlib import ExitStack, closing
from threading import Event, Thread

import pytest
from confluent_kafka import TopicPartition

from harness.servers import MockKafka, wait_until
from participants.chassis import dead_letters, faults
from participants.chassis import kafka as clients
from participants.chassis.faults import Fault, Kind
from participants.chassis.handlers import On, Step
from participants.chassis.inbox import Inbox
from participants.chassis.relay import Relay
from participants.chassis.saga import Saga
from participants.chassis.service import Service

pytestmark = pytest.mark.slow


class Reader:
    """One service with one step on a topic of its own. `taken` has the sagas whose commands it has queued."""

    def __init__(self, engine, address, stack):
        self.name = f"relay-{uuid.uuid4().hex}"
        self.taken = []
        self.engine = engine
        clients.create_topics(address, [self.name])
        self._producer = clients.producer(address)
        self._observer = stack.enter_context(closing(clients.consumer(address, self.name)))
        step = Step(Service(self.name), "pay", [On(self.name)], rule=None, done=None)
        saga = Saga("payment", step, [step], dead_letters.wrapped, example=None)
        inbox = Inbox(engine, step.service, [saga], lambda _saga, _step, message: self.taken.append(message.saga_id))
        self._stopping = Event()
        self._relay = Relay(engine, address, inbox, self._stopping)
        self._stack = stack

    def start(self):
        thread = Thread(target=self._relay.run, daemon=True)
        thread.start()
        self._stack.callback(thread.join, 60)
        self._stack.callback(self._stopping.set)
        return thread

    def send(self, partition, *saga_ids):
        for saga_id in saga_ids:
            self._producer.produce(self.name, f'{{"saga_id": "{saga_id}"}}', partition=partition)
        assert self._producer.flush(60) == 0

    def switch(self, switch, kind):
        with self.engine.begin() as db:
            switch(db, Fault(self.name, kind))

    def committed(self):
        partitions = [TopicPartition(self.name, number) for number in (0, 1)]
        return [each.offset for each in self._observer.committed(partitions, timeout=60)]

    def wait_for_commits(self, *offsets):
        wait_until(lambda: self.committed() == list(offsets), f"the offsets {offsets}")


@pytest.fixture
def engine(sqlite_engine):
    return sqlite_engine


@pytest.fixture(params=["in-process", pytest.param("real", marks=pytest.mark.external)])
def reader(request, services):
    with ExitStack() as stack:
        cluster = request.getfixturevalue("kafka") if request.param == "real" else stack.enter_context(MockKafka())
        yield Reader(services.engine, cluster.address, stack)


def test_a_poison_record_blocks_its_partition_alone_and_the_fix_lets_each_record_through_once(reader, caplog):
    def tries():
        return [each for each in caplog.records if each.levelno == logging.ERROR and reader.name in each.getMessage()]

    reader.start()
    reader.send(0, "before")
    wait_until(lambda: reader.taken == ["before"], "the first record")
    reader.switch(faults.switch_on, Kind.POISON_RECORD)
    reader.send(0, "poison", "behind-1", "behind-2")
    wait_until(lambda: len(tries()) > 1, "a second try")
    reader.send(1, "beside")

    reader.wait_for_commits(1, 1)
    assert reader.taken == ["before", "beside"]
    assert all("partition 0, offset 1," in each.getMessage() for each in tries())

    reader.switch(faults.switch_off, Kind.POISON_RECORD)

    reader.wait_for_commits(4, 1)
    assert reader.taken == ["before", "beside", "poison", "behind-1", "behind-2"]


def test_a_service_that_is_down_commits_nothing_more_and_then_takes_each_record_once(reader):
    first_run = reader.start()
    reader.send(0, "before-0")
    reader.send(1, "before-1")
    wait_until(lambda: len(reader.taken) == 2, "the first records")
    reader.switch(faults.switch_on, Kind.DOWN)
    reader.send(0, "during-0")
    reader.send(1, "during-1")

    wait_until(lambda: not first_run.is_alive(), "the consumer to close")
    assert (reader.committed(), len(reader.taken)) == ([1, 1], 2)

    reader.switch(faults.switch_off, Kind.DOWN)
    reader.start()

    reader.wait_for_commits(2, 2)
    assert sorted(reader.taken) == ["before-0", "before-1", "during-0", "during-1"]
