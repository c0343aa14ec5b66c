"""Decides which servers the demo uses: those that its flags name, and otherwise its own."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import redis
from confluent_kafka import Producer

from participants.chassis.tasks import MEMORY_BROKER
from participants.settings import DEFINITIONS, Settings
from saga_monitor.config.environment import PREFIX
from saga_monitor.config.errors import InputError

_CLEARED_PREFIXES = (PREFIX, "PARTICIPANTS_", "CELERY_")
_KEPT_VARIABLES = (f"{PREFIX}LOG_FORMAT", f"{PREFIX}LOG_LEVEL")


@contextmanager
def in_process_kafka() -> Iterator[str]:
    """Start librdkafka's mock cluster and yield its address. It lives as long as the client that made it."""
    owner = Producer({"test.mock.num.brokers": 1, "logger": logging.getLogger(__name__)})
    (broker,) = owner.list_topics(timeout=60).brokers.values()
    yield f"{broker.host}:{broker.port}"


def take_over_the_environment(folder: Path, kafka: str, database_url: str, redis_url: str) -> Settings:
    """Point the environment at the demo's servers, and return the participants' settings.

    Settings meant for a real monitor are removed first, so that no fake payment can reach a real cluster.
    """
    for name in list(os.environ):
        if name.startswith(_CLEARED_PREFIXES) and name not in _KEPT_VARIABLES:
            del os.environ[name]
    if database_url.startswith("postgres"):
        participants_database_url = database_url
    else:
        # On SQLite the participants keep a file of their own, or they would wait for the monitor's lock.
        participants_database_url = f"sqlite:///{folder / 'participants.sqlite3'}"
    participants = Settings(participants_database_url, kafka, redis_url or MEMORY_BROKER)
    monitor_settings = {
        "DATA_DIR": str(folder),
        "DEFINITIONS": str(DEFINITIONS),
        "KAFKA": kafka,
        "DATABASE_URL": database_url,
        "REDIS_URL": redis_url,
    }
    os.environ.update(participants.as_environment())
    os.environ.update({PREFIX + name: value for name, value in monitor_settings.items()})
    return participants


def require_redis(url: str) -> None:
    """Raise `InputError` unless Redis answers. Celery would wait for it without saying so."""
    try:
        with redis.Redis.from_url(url, socket_connect_timeout=10, socket_timeout=10) as client:
            client.ping()
    except redis.RedisError as error:
        raise InputError(f"The Redis of --redis-url does not answer: {error}") from None
