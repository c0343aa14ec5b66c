import gzip
import json
import sqlite3
from collections import Counter
from contextlib import closing

import psycopg
import pytest
from django.core.management import call_command

from harness.monitor import Api, Monitor
from tests.compatibility.keep_store import STORES, contents
from tests.support.cases import Case

KEPT = sorted(STORES.glob("*.json.gz"))


def as_far_as(found, kept):
    """What was found, less the fields that later versions have added."""
    if isinstance(found, dict) and isinstance(kept, dict):
        return {name: as_far_as(found[name], kept[name]) for name in kept if name in found}
    if isinstance(found, list) and isinstance(kept, list) and len(found) == len(kept):
        return list(map(as_far_as, found, kept))
    return found


def test_a_store_of_each_kind_is_kept():
    assert {path.name.split(".")[-3] for path in KEPT} == {"sqlite", "postgresql"}


def test_the_models_have_no_change_without_a_migration(db):
    call_command("makemigrations", "--check", "--dry-run")


def as_parameter(path):
    return pytest.param(path, id=path.name, marks=pytest.mark.external if "postgresql" in path.name else ())


@pytest.mark.parametrize("path", [as_parameter(path) for path in KEPT])
@pytest.mark.slow
def test_a_store_of_an_earlier_version_opens_whole_and_takes_more(path, request, tmp_path):
    kept, url = json.loads(gzip.decompress(path.read_bytes())), None
    if "postgresql" in path.name:
        url = request.getfixturevalue("postgres").create_database()
        with psycopg.connect(url) as database:
            database.execute(kept["sql"])
    else:
        (tmp_path / "data").mkdir()
        with closing(sqlite3.connect(tmp_path / "data" / "monitor.sqlite3")) as database:
            database.executescript(kept["sql"])
    with Monitor(tmp_path, DATABASE_URL=url) as monitor, Api(monitor.url, kept["token"]) as api:
        monitor.run("migrate")
        monitor.start("web")
        assert as_far_as(contents(monitor, api), kept["contents"]) == kept["contents"]

        waiting = Counter(letter["group"] for letter in api.items("/dead-letters", status="waiting"))
        assert {group["id"]: group["count"] for group in api.items("/dead-letter-groups")} == waiting != {}
        assert monitor.metric("saga_stuck_oldest_seconds") > 0

        more = Case("order-choreography")
        monitor.run("import", more.traffic, "--definitions", more.definitions)
        assert api.sagas(type="order") == more.expected()
