"""Puts the services, the database, Kafka and Celery together."""

from collections.abc import Iterable

from participants import catalog
from participants.chassis import database, kafka
from participants.chassis.inbox import Inbox
from participants.chassis.loops import Loops
from participants.chassis.tasks import Tasks
from participants.controls import Controls
from participants.settings import Settings


class System:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.engine = database.connect(settings.database_url)
        self.controls = Controls(self.engine)
        self.tasks = Tasks(self.engine, settings.broker_url, catalog.SAGAS.values())

    def prepare(self) -> None:
        self.controls.prepare_database()
        kafka.create_topics(self.settings.kafka, catalog.TOPICS)

    def loops(self, services: Iterable[str]) -> Loops:
        sagas = catalog.SAGAS.values()
        inboxes = [Inbox(self.engine, catalog.SERVICES[name], sagas, self.tasks.enqueue) for name in services]
        return Loops(self.engine, self.settings.kafka, inboxes)
