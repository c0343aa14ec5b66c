import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from tests.acceptance.shop import Shop
from tests.support.deployment import Deployment


@pytest.fixture(scope="module")
def running_scenarios(request, tmp_path_factory, kafka, postgres, redis):
    """The `Shop` and the future of each selected scenario, by its function. All share one monitor."""
    scenarios = [item.function.scenario for item in request.session.items if item.path == request.path]
    stores = {"DATABASE_URL": postgres.create_store(), "REDIS_URL": redis.url}
    deployment = Deployment(tmp_path_factory.mktemp("acceptance"), kafka.address, kafka, **stores)
    admin, abandoned = kafka.admin(), threading.Event()
    with deployment.monitor, ThreadPoolExecutor(len(scenarios)) as threads:
        shops = {
            each.play: Shop(deployment, admin, f"shop{number}", abandoned, names_consumer=each.names_consumer)
            for number, each in enumerate(scenarios)
        }
        _create_topics(kafka, shops.values())
        deployment.start()
        yield {play: (shop, threads.submit(_play, play, shop)) for play, shop in shops.items()}
        abandoned.set()


def _create_topics(kafka, shops):
    counts = {topic: count for shop in shops for topic, count in shop.partition_counts.items()}
    for partitions in set(counts.values()):
        kafka.create_topics(*(topic for topic in counts if counts[topic] == partitions), partitions=partitions)


def _play(play, shop):
    with closing(shop):
        play(shop)
