"""Trains the dictionaries for `compression` on samples of what was stored lately.

A dictionary holds pieces of its samples, and outlives their retention. So a sample keeps only its form: the names of
steps and of recurring fields, the values that definitions list, punctuation, and signals' times. Every other word is
replaced by random digits.
"""

import random
import re
import secrets
from collections import Counter
from collections.abc import Container, Iterable

import zstandard

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.items import ITEM_SEPARATOR
from saga_monitor.domain.summary import Summary
from saga_monitor.store import record_rows, saga_rows, sql
from saga_monitor.store.compression import LEVEL, Kind
from saga_monitor.store.models import CompressionDictionary, Saga, StoredRecord
from saga_monitor.store.transactions import write_transaction

FIRST_TRAINING_RECORDS = 1000
"""Fewer records are too few to learn from, and too few to be worth compressing."""
# Traffic changes, so dictionaries are renewed whenever the records have grown tenfold, or by this many.
_GROWTH_FACTOR = 10
_MAX_RECORDS_A_DICTIONARY = 5_000_000

_SAMPLES = 400
# A batch is stored topic by topic, so the samples are spread over the records of several batches.
_SAMPLED_RECORDS = 50_000
# A longer one would push the others out of the dictionary.
_MAX_SAMPLE_BYTES = 4096
_DICTIONARY_BYTES = 16 << 10
# With these lengths given, training takes milliseconds and does not search for the best.
_SEGMENT_BYTES = 200
_MATCH_BYTES = 8
# Zstandard reserves the ids outside this range.
_DICTIONARY_IDS = range(1 << 15, 1 << 31)
# A rarer name may be data, as in an object whose names are customers.
_MIN_SAMPLES_WITH_NAME = 3

# A field's name with its quotes and colon, also in JSON that a string holds.
_NAME = re.compile(rb'"[A-Za-z_$][\w$.-]*\\?":')
_WORD = re.compile(rb'[^\s"{}\[\],:.\\-]+')
_NAME_OR_WORD = re.compile(_NAME.pattern + b"|" + _WORD.pattern)


def train_if_due(definitions: Iterable[Definition]) -> None:
    """Store new dictionaries, if enough records have come since the last. Two processes may both do so, to no harm."""
    latest = f"(SELECT max(renew_at) FROM {CompressionDictionary._meta.db_table})"
    [(last_record, renew_at)] = sql.select_expressions(StoredRecord, f"max(id), {latest}", "true")
    if (last_record or 0) < (renew_at or FIRST_TRAINING_RECORDS):
        return
    recent = range(max(last_record - _SAMPLED_RECORDS, 0) + 1, last_record + 1)
    rows = record_rows.skim_by_id(random.sample(recent, min(_SAMPLES, len(recent))))
    samples = {
        Kind.VALUES: _value_samples([row.record.value for row in rows if row.record.value], definitions),
        Kind.SUMMARIES: _summary_samples([row.saga_id for row in rows if row.saga_id]),
    }
    renew_at = min(last_record * _GROWTH_FACTOR, last_record + _MAX_RECORDS_A_DICTIONARY)
    dictionaries = [_train(kind, each, renew_at) for kind, each in samples.items()]
    with write_transaction():
        CompressionDictionary.objects.bulk_create(dictionaries, ignore_conflicts=True)


def _train(kind: Kind, samples: list[bytes], renew_at: int) -> CompressionDictionary:
    row = CompressionDictionary(id=secrets.choice(_DICTIONARY_IDS), kind=kind.value, renew_at=renew_at)
    try:
        trained = zstandard.train_dictionary(
            _DICTIONARY_BYTES, [*samples], k=_SEGMENT_BYTES, d=_MATCH_BYTES, dict_id=row.id, level=LEVEL
        )
    except zstandard.ZstdError:
        # There are too few samples, as where no value is JSON. The row still says when to try again.
        return row
    row.content = trained.as_bytes()
    return row


def _value_samples(values: list[bytes], definitions: Iterable[Definition]) -> list[bytes]:
    """Return the form of each value that is a JSON object. In other formats, form and data cannot be told apart."""
    objects = [value[:_MAX_SAMPLE_BYTES] for value in values if value.startswith(b"{")]
    counts = Counter(name for value in objects for name in set(_NAME.findall(value)))
    recurring = {name for name, count in counts.items() if count >= _MIN_SAMPLES_WITH_NAME}
    kept = recurring | _listed_words(definitions)
    return [_scrambled(value, kept) for value in objects]


def _listed_words(definitions: Iterable[Definition]) -> set[bytes]:
    """Return the words of the values that conditions list, such as the types of events."""
    matches = [match for definition in definitions for _, _, match in definition.matches()]
    listed = [text for match in matches for condition in match.where for text in condition.values]
    return set(_WORD.findall(" ".join(listed).encode(errors="replace")))


def _summary_samples(saga_ids: list[int]) -> list[bytes]:
    """Return the form of these sagas' summaries, without their items, replies and letters."""
    condition = f"{sql.among(Saga, 'id')} AND length(summary) <= {_MAX_SAMPLE_BYTES}"
    summaries = [saga_rows.unpack_summary(data) for (data,) in sql.select(Saga, ("summary",), condition, saga_ids)]
    return [saga_rows.pack(_form_of(summary)) for summary in summaries]


def _form_of(summary: Summary) -> Summary:
    def scrambled(text: str) -> str:
        return _scrambled(text.encode(errors="replace")).decode()

    return Summary(
        signals={slot: times for slot, times in summary.signals.items() if ITEM_SEPARATOR not in slot},
        results={key: [*map(scrambled, each)] for key, each in summary.results.items() if ITEM_SEPARATOR not in key},
        last_opened=summary.last_opened,
        attributes={key: (time, rank, scrambled(text)) for key, (time, rank, text) in summary.attributes.items()},
    )


def _scrambled(text: bytes, kept: Container[bytes] = ()) -> bytes:
    """Replace each word by as many random hexadecimal digits. A word that recurs in the text gets the same ones."""
    stand_ins: dict[bytes, bytes] = {}

    def stand_in(match: re.Match[bytes]) -> bytes:
        word = match[0]
        if word in kept:
            return word
        return stand_ins.setdefault(word, random.randbytes(len(word)).hex()[: len(word)].encode())

    return _NAME_OR_WORD.sub(stand_in, text)
