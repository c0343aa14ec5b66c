"""What some records add to one saga. It is worked out with no store, and merged into what the store has."""

from msgspec import Struct

from saga_monitor.domain.event import Event, SagaKey
from saga_monitor.domain.summary import Summary
from saga_monitor.domain.times import Micros
from saga_monitor.domain.values import text_of

LONGEST_TERM = 512
ALIAS_FIELD = "$alias"

Terms = dict[str, str]
"""The values by which a saga can be looked up, each with the field in which it was found first."""


class SagaDelta(Struct, gc=False):
    key: SagaKey
    oldest: Micros
    """The earliest Kafka time of the records."""
    summary: Summary
    terms: Terms = {}
    records: int = 0
    has_letter: bool = False

    def take(self, event: Event) -> None:
        self.records += 1
        if event.record.time < self.oldest:
            self.oldest = event.record.time
        if event.original:
            self.has_letter = True
        self.summary.take(event)
        collect_search_terms(self.terms, event)

    def needs_history(self, known: Summary) -> bool:
        """Whether it may change the saga's letters, so that `Summary.merge` is not enough."""
        holds = known.holds.values()
        return self.has_letter or any(hold.awaits_original or self.oldest <= hold.last_attempt for hold in holds)


def collect_search_terms(terms: Terms, event: Event) -> None:
    record, value = event.record, event.value
    for field in event.definition.search:
        found = field.read(record, value)
        if found is not None and (type(found) is not str or found not in terms):
            for item in found if type(found) is list else (found,):
                if (text := text_of(item)) and len(text) <= LONGEST_TERM:
                    terms.setdefault(text, field.path)
    if event.alias:
        terms.setdefault(event.alias, ALIAS_FIELD)
