"""Values and summaries are stored compressed, read back exactly, and leave no data in the dictionaries."""

import json
from random import Random

import pytest

from saga_monitor.store import compression, dictionary_training, record_rows, saga_rows
from saga_monitor.store.models import CompressionDictionary, Saga, SearchTerm, StoredRecord
from tests.support.app import ORDER

SAGAS = 30
SECRET = "Quetzalcoatlus"
WITH_FIELDS = ORDER.replace("redact: [card]", "redact: [card]\nsearch: [customer]\ndimensions: [country]").replace(
    "started: hold,", "started: {topic: hold, where: {event: StockRequested}},"
)


@pytest.fixture(params=["app", pytest.param("postgres_app", marks=pytest.mark.external)])
def trained(request, monkeypatch):
    """An app whose store has plain records, and trains its first dictionaries before the next batch."""
    monkeypatch.setattr(dictionary_training, "FIRST_TRAINING_RECORDS", SAGAS)
    app = request.getfixturevalue(request.param)
    app.install(text=WITH_FIELDS)
    produce(app, "hold")
    app.ingest()
    return app


def order(number):
    data = {"card": SECRET, "country": f"{SECRET}ia", "note": f"für {SECRET} 秘密", "owed": {f"client{number}x": 1}}
    return {
        "id": f"o{number}",
        "customer": f"c{number}",
        "shipping_instructions": "none",
        "event": "StockRequested",
        **data,
    }


def produce(app, topic):
    return [app.kafka.produce(topic, json.dumps(order(n), ensure_ascii=False).encode()) for n in range(SAGAS)]


def stored_records(topic):
    rows = record_rows.each_by_id(list(StoredRecord.objects.order_by("id").values_list("id", flat=True)))
    return [row.record for row in rows if row.record.topic == topic]


@pytest.mark.parametrize("has_batch_calls", [True, False])
def test_every_value_comes_back_exactly(trained, monkeypatch, has_batch_calls):
    monkeypatch.setattr(compression, "_HAS_BATCH_CALLS", has_batch_calls)
    usual = produce(trained, "held")
    trained.ingest()
    frame = bytes(StoredRecord.objects.latest("id").value)
    odd_values = [b"", b"{}", frame, Random(1).randbytes(500), b"\0" * 5000, b"x" * 16383, b"x" * 16384]
    odd = [trained.kafka.produce("pay", value) for value in odd_values]
    trained.ingest()

    assert compression.is_frame(frame)
    assert len(frame) < len(usual[-1].value) * 0.8
    assert stored_records("held") == usual
    assert stored_records("pay") == odd
    lengths = StoredRecord.objects.filter(stream__topic="pay").order_by("id").values_list("value_length", flat=True)
    assert list(lengths) == [None, None, None, None, 5000, 16383, None]


def test_a_compressed_record_weighs_as_much_as_its_own_bytes(trained, monkeypatch):
    record = trained.kafka.produce("held", order(1) | {"padding": "x" * 10_000})
    trained.ingest()
    row_id = StoredRecord.objects.filter(value_length__isnull=False).get().pk
    assert record_rows.footprints([row_id]) == {row_id: record_rows.footprint(record)}

    monkeypatch.setattr(record_rows, "BUDGET_BYTES", 1)
    [skimmed] = record_rows.skim_by_id([row_id])
    assert skimmed.is_skimmed
    assert [row.record for row in record_rows.whole([skimmed])] == [record]


def test_a_saga_goes_on_from_plain_to_compressed_and_to_a_later_dictionary(trained):
    held = produce(trained, "held")
    trained.ingest()
    CompressionDictionary.objects.update(renew_at=1)
    produce(trained, "paid")
    trained.ingest()

    assert CompressionDictionary.objects.filter(content__isnull=False).count() == 2 * len(compression.Kind)
    saga = Saga.objects.get(external_id="o1")
    assert compression.is_frame(saga.summary)
    assert set(saga_rows.unpack_summary(saga.summary).signals) == {"hold/started", "hold/completed", "pay/completed"}
    of_saga = sorted(record_rows.skim_sagas([saga.pk]), key=lambda row: row.id)
    assert [row.record.value for row in of_saga] == [held[1].value] * 3
    assert SearchTerm.objects.filter(saga=saga, field="customer").count() == 1
    assert trained.get("/sagas/order/o1")["steps"]["pay"] == "completed"


def test_the_dictionaries_keep_recurring_names_and_no_data(trained):
    produce(trained, "held")
    trained.ingest()
    contents = {row.kind: bytes(row.content) for row in CompressionDictionary.objects.all()}

    assert b'"shipping_instructions":' in contents[compression.Kind.VALUES]
    assert b"StockRequested" in contents[compression.Kind.VALUES]
    assert b"hold/started" in contents[compression.Kind.SUMMARIES]
    for data in (SECRET[:6], "秘密", "client"):
        assert data.encode() not in b"".join(contents.values())


def test_traffic_that_gives_no_dictionary_is_stored_plain_and_not_sampled_for_each_batch(app, monkeypatch):
    monkeypatch.setattr(dictionary_training, "FIRST_TRAINING_RECORDS", 3)
    app.install()
    records = []
    for _ in range(3):
        records += [app.kafka.produce("pay", b"\0binary" * 20) for _ in range(3)]
        app.ingest()

    assert stored_records("pay") == records
    assert [row.content for row in CompressionDictionary.objects.all()] == [None] * len(compression.Kind)


def test_a_dictionary_that_the_store_has_lost_is_not_used_and_is_named_when_it_is_needed(trained):
    produce(trained, "held")
    trained.ingest()
    compressed_id = StoredRecord.objects.latest("id").pk
    CompressionDictionary.objects.all().delete()

    assert compression.latest_dictionary(compression.Kind.VALUES) is None
    compression._dictionary.cache_clear()
    with pytest.raises(compression.MissingDictionaryError, match="monitor_compression_dictionary lacks the dictionary"):
        record_rows.by_id([compressed_id])
