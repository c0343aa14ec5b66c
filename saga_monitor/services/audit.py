"""Writes and searches the audit log. Write an entry inside the transaction of the action that it records."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from django.db import transaction
from django.db.models import Count, Q, QuerySet

from saga_monitor.domain.spellings import spellings_of
from saga_monitor.domain.times import Micros, parse_instant
from saga_monitor.live.changes import Subject
from saga_monitor.live.publisher import publisher
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import InvalidError
from saga_monitor.store import clock, run_rows
from saga_monitor.store.columns import MAX_BIGINT, escape
from saga_monitor.store.models import AuditEntry, DeadLetter, Saga
from saga_monitor.store.saga_rows import SagaRow, unpack_bookkeeping

MAX_REASON_LENGTH = 4000
"""The most characters that a reason may have. An entry can never be changed, so its size is bounded."""
_ENTRIES_PER_INSERT = 500

AuditTarget = DeadLetter | Saga | SagaRow | str
"""What an action was done to: a letter, a saga, or anything else by a path such as `tokens/ci`."""


def required_reason(reason: str) -> str:
    """Return the reason without the space around it, or refuse one that is blank or too long."""
    if not reason.strip():
        raise InvalidError("Give a reason: it goes into the audit log.")
    return optional_reason(reason)


def optional_reason(reason: str) -> str:
    """Return the reason without the space around it, or refuse one that is too long."""
    if len(reason) > MAX_REASON_LENGTH:
        raise InvalidError(f"The reason is longer than {MAX_REASON_LENGTH} characters.")
    return reason.strip()


def entry(actor: Actor, action: str, target: AuditTarget, reason: str = "", **details: Any) -> AuditEntry:
    """Build an audit entry without saving it, so that `save_all` can save many together."""
    audit_entry = AuditEntry(
        time=clock.now(), actor=actor.name, actor_kind=actor.kind, action=action, reason=reason, details=details
    )
    if isinstance(target, DeadLetter):
        audit_entry.target = f"dead-letters/{target.pk}"
        audit_entry.letter_id = target.pk
        if target.saga_id:
            audit_entry.saga_type = target.saga_type
            audit_entry.saga_external_id = target.saga_external_id
            if target.in_run:
                audit_entry.saga_row_id = target.saga_id
    elif isinstance(target, str):
        audit_entry.target = target
    else:
        audit_entry.target = f"sagas/{target.type}/{target.external_id}"
        audit_entry.saga_type = target.type
        audit_entry.saga_external_id = target.external_id
        if target.series_id:
            audit_entry.saga_row_id = target.id
    return audit_entry


def record(actor: Actor, action: str, target: AuditTarget, reason: str = "", **details: Any) -> AuditEntry:
    """Write one audit entry, and return it."""
    audit_entry = entry(actor, action, target, reason, **details)
    save_all([audit_entry])
    return audit_entry


def save_all(entries: Sequence[AuditEntry]) -> None:
    """Save the entries, and tell the live pages once the transaction commits."""
    numbers = run_rows.numbers({each.saga_row_id for each in entries if each.saga_row_id})
    for each in entries:
        each.saga_run = numbers.get(each.saga_row_id or 0)
    AuditEntry.objects.bulk_create(entries, batch_size=_ENTRIES_PER_INSERT)
    transaction.on_commit(lambda: publisher.publish([], {Subject.AUDIT}))


def entries_of_saga(saga: Saga) -> QuerySet[AuditEntry]:
    """Return the actions on one saga or run and on its letters, with those from before it was joined or parted."""
    bookkeeping = unpack_bookkeeping(saga.bookkeeping)
    ids = {*spellings_of(saga.external_id), *bookkeeping.former_ids}
    on_its_letters = Q(letter_id__in=list(saga.letters.values_list("id", flat=True)))
    former_names = active_definitions().covering(saga.type).types[saga.type].former_names
    under_its_id = Q(saga_type__in=[saga.type, *former_names], saga_external_id__in=ids)
    if saga.run_start is not None:
        # An entry from before the type had runs names none, and belongs to the run of its time.
        of_its_time = Q(saga_row_id=None, time__gte=saga.run_start, time__lt=saga.run_end or MAX_BIGINT)
        under_its_id &= Q(letter_id=None) & (Q(saga_row_id__in=[saga.pk, *bookkeeping.former_rows]) | of_its_time)
    return AuditEntry.objects.filter(under_its_id | on_its_letters)


def runs_of_entries(entries: Sequence[AuditEntry]) -> dict[int, int]:
    """Return the run that each entry concerns, by the entry's id. An entry that concerns none is left out.

    It is the run's present number, which changes when an earlier run is read late, or else its number at the time.
    """
    letters = DeadLetter.objects.filter(id__in={each.letter_id for each in entries if each.letter_id}, in_run=True)
    rows_of_letters = dict(letters.values_list("id", "saga_id"))
    row_ids = {each.pk: rows_of_letters.get(each.letter_id or 0) or each.saga_row_id or 0 for each in entries}
    numbers = run_rows.numbers(set(row_ids.values()) - {0})
    return {each.pk: run for each in entries if (run := numbers.get(row_ids[each.pk], each.saga_run))}


def count_parts(entries: Sequence[AuditEntry]) -> dict[UUID, int]:
    """Count the sagas to which each action on many has been done so far, by its `uid`. Other entries are left out."""
    parts = AuditEntry.objects.filter(part_of__in=[each.uid for each in entries])
    return dict(parts.values_list("part_of").annotate(sagas=Count("*")))


@dataclass(frozen=True)
class AuditFilter:
    """A search of the audit log. A field that is left empty does not narrow it."""

    actor: str = ""
    action: str = ""
    target: str = ""
    """A target such as `dead-letters/7`, or a saga's id."""
    since: str = ""
    until: str = ""
    part_of: str = ""
    """The id of an action on many sagas."""
    as_typed: bool = False
    """A person typed it, so the actor's letter case does not count, and the start of a saga's id is enough."""

    def rows(self) -> QuerySet[AuditEntry]:
        """Return the matching entries, or refuse a time or an id that cannot be parsed."""
        entries = AuditEntry.objects.all()
        if self.actor:
            entries = entries.filter(Q(actor__iexact=escape(self.actor)) if self.as_typed else Q(actor=self.actor))
        if self.action:
            entries = entries.filter(action=escape(self.action))
        if self.target:
            about = Q(target__in=spellings_of(self.target)) | Q(saga_external_id__in=spellings_of(self.target))
            if self.as_typed and not AuditEntry.objects.filter(about).exists():
                about = Q(saga_external_id__istartswith=escape(self.target))
            entries = entries.filter(about)
        if self.since:
            entries = entries.filter(time__gte=_parse_time("since", self.since))
        if self.until:
            entries = entries.filter(time__lt=_parse_time("until", self.until))
        if self.part_of:
            entries = entries.filter(part_of=_parse_uid(self.part_of))
        return entries


def _parse_uid(text: str) -> UUID:
    try:
        return UUID(text)
    except ValueError:
        raise InvalidError("part_of: must be the id of an audit entry.") from None


def _parse_time(parameter: str, text: str) -> Micros:
    instant = parse_instant(text)
    if instant is None:
        raise InvalidError(f"{parameter}: must be an ISO 8601 time, such as 2026-01-31T03:00Z.")
    return instant


def action_names() -> list[str]:
    """Return the distinct actions in the log, in alphabetical order.

    Each name costs one step through the index, however long the log is. `DISTINCT` would read all of it.
    """
    actions = AuditEntry.objects.order_by("action").values_list("action", flat=True)
    names = []
    name = actions.filter(action__gt="").first()
    while name:
        names.append(name)
        name = actions.filter(action__gt=name).first()
    return names
