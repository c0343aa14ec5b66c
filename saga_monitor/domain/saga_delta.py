"""Collects what a batch of records adds to one saga, with no store, to be merged into the stored saga."""

from collections.abc import Sequence
from typing import Self

from msgspec import Struct

from saga_monitor.domain.event import Event, SagaKey
from saga_monitor.domain.redaction import quoted_secrets
from saga_monitor.domain.spellings import shown_spelling
from saga_monitor.domain.summary import Summary
from saga_monitor.domain.times import Micros
from saga_monitor.domain.values import text_of

LONGEST_TERM = 512
ALIAS_FIELD = "$alias"
QUOTED_FIELD = "$quoted"
"""Stands for a hidden field whose value a `search` field quotes. That value is kept as a term, to be masked by."""

Terms = dict[str, str]
"""The values by which a saga can be looked up, each with the field in which it was found first."""
SharedTerms = set[tuple[str, str]]
"""Each value of some `Terms` that a further field has too, with that field."""


class SagaDelta(Struct, gc=False):
    """The signals and search terms that some new records add to one saga."""

    key: SagaKey
    oldest: Micros
    """The earliest Kafka time of the records."""
    summary: Summary
    terms: Terms = {}
    records: int = 0
    has_letter: bool = False
    spelling: str = ""
    """The id as all the records spell it, or else folded."""
    shared_terms: SharedTerms = set()

    @classmethod
    def of(cls, key: SagaKey, events: Sequence[Event]) -> Self:
        """Collect some events of the saga with this folded key."""
        delta = cls(key, events[0].record.time, Summary())
        for event in events:
            delta.take(event)
        return delta

    def take(self, event: Event) -> None:
        """Add one event of the saga."""
        self.records += 1
        if event.saga_id != self.spelling:
            self.spelling = self.key[1] if self.spelling else event.saga_id
        if event.record.time < self.oldest:
            self.oldest = event.record.time
        if event.original:
            self.has_letter = True
        self.summary.take(event)
        collect_search_terms(self.terms, event, self.shared_terms)

    def needs_history(self, known: Summary) -> bool:
        """Whether it may change the saga's letters, so that `Summary.merge` is not enough."""
        return self.has_letter or any(
            blocked.awaits_original or blocked.undated or self.oldest <= blocked.failed_at
            for blocked in known.holds.values()
        )


def collect_search_terms(terms: Terms, event: Event, shared: SharedTerms | None = None) -> None:
    """Add the values of the event's `search` fields, and its alias, to `terms`. A list gives each of its items.

    A value that `terms` has for another field goes into `shared`.
    """
    record = event.record
    value = event.value
    hidden = event.definition.redact
    for field in event.definition.search:
        field_value = field.read(record, value)
        if field_value is None or (type(field_value) is str and terms.get(field_value) == field.path):
            continue
        items = field_value if type(field_value) is list else (field_value,)
        for item in items:
            text = text_of(item)
            if text and len(text) <= LONGEST_TERM:
                term = shown_spelling([text])
                _add_term(terms, shared, term, field.path)
                for secret in quoted_secrets(text, hidden, record, value) if hidden else ():
                    _add_term(terms, shared, shown_spelling([secret]), QUOTED_FIELD)
    if event.alias:
        terms.setdefault(shown_spelling([event.alias]), ALIAS_FIELD)


def _add_term(terms: Terms, shared: SharedTerms | None, term: str, field: str) -> None:
    if terms.setdefault(term, field) != field and shared is not None:
        shared.add((term, field))
