"""Closes a set of sagas by hand in one action, and previews that."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from saga_monitor.domain.money import Totals
from saga_monitor.domain.roles import Role
from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.states import OutboxState, Resolution, SagaState
from saga_monitor.domain.stuck_causes import CauseKind
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.dead_letters.resolve import (
    close_saga_and_letters,
    is_resolvable,
    lock_waiting_letters,
    resolve_warning,
    sends_in_kafka,
)
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.errors import InvalidError
from saga_monitor.services.sagas.causes import causes_of
from saga_monitor.services.sagas.findings import acknowledge_of_saga, findings
from saga_monitor.services.sagas.selection import SagaSelection, SelectedSagas, amounts_of, remember_sagas
from saga_monitor.services.unit_of_work.transaction import unit_of_work
from saga_monitor.store.columns import MAX_BIGINT, split_names
from saga_monitor.store.commits import in_parts
from saga_monitor.store.models import AuditEntry, OutboxMessage, Saga
from saga_monitor.store.paging import in_chunks

RESOLVE_SAGAS = "resolve_sagas"
"""The action's name in the audit log."""

# Ingest waits while a transaction holds these sagas, and on SQLite while it holds anything.
_SAGAS_PER_TRANSACTION = 200
# With these causes, the record that a saga waits on is still to be read by its service.
_UNREAD_CAUSES = (CauseKind.CONSUMER_DOWN, CauseKind.PARTITION_BLOCKED, CauseKind.CONSUMER_LAGGING)
# A saga that has ended keeps its own outcome: what is said of hundreds must not turn its failure into a success.
_CONTRADICTIONS = ((SagaState.FAILED, Resolution.COMPLETED), (SagaState.COMPLETED, Resolution.ROLLED_BACK))


class ResolveSkip(StrEnum):
    """Why an action on many sagas leaves one unresolved."""

    MOVED_ON = "moved_on"
    CLOSED = "closed"
    IN_FLIGHT = "in_flight"
    BEING_SENT = "being_sent"


SKIP_EXPLANATIONS = {
    ResolveSkip.MOVED_ON: "The saga has changed since it was counted.",
    ResolveSkip.CLOSED: "The saga has ended or is resolved already, and has nothing left to close.",
    ResolveSkip.IN_FLIGHT: "The saga is in flight and not stuck, so it may yet end by itself.",
    ResolveSkip.BEING_SENT: "A retry of the saga's dead letter is being sent right now.",
}


@dataclass
class Warnings:
    """Counts what resolving some sagas does not take back."""

    sends_in_kafka: int = 0
    unread: int = 0
    """The sagas whose awaited record is known to be unread."""

    def add(self, definitions: ActiveDefinitions, sagas: Collection[Saga]) -> None:
        """Count these sagas too. Do it before they are resolved, while they still have their causes."""
        self.sends_in_kafka += len(sends_in_kafka(definitions, saga_ids=[saga.pk for saga in sagas]))
        for causes in causes_of(sagas).values():
            self.unread += any(found.cause.kind in _UNREAD_CAUSES for found in causes)

    @property
    def sentence(self) -> str:
        """The warning, or '' for none."""
        subject = "1 saga waits" if self.unread == 1 else f"{self.unread:,} sagas wait"
        unread = (
            f"{subject} on a record that is still unread in Kafka. Resolving does not take that back, so the service "
            "will get it when it catches up. Work that is done by hand may then be done twice."
        )
        return " ".join(filter(None, (resolve_warning(self.sends_in_kafka), unread if self.unread else "")))


@dataclass
class SagasPreview:
    """What resolving a set of sagas would close, and what it would skip."""

    row_ids: list[int] = field(default_factory=list)
    """The sagas that it would resolve. The fields down to `warnings` are about these."""
    amounts: Totals = field(default_factory=Totals)
    in_flight: int = 0
    """Those that are open and not stuck."""
    ended: int = 0
    """Those that had ended, but have a letter or a finding. They keep their own outcome."""
    letters: int = 0
    waiting_at: Counter[tuple[str, str, str]] = field(default_factory=Counter)
    """How many open ones of each type and state wait at each step."""
    new_findings: Counter[str] = field(default_factory=Counter)
    warnings: Warnings = field(default_factory=Warnings)
    skipped_because: Counter[ResolveSkip] = field(default_factory=Counter)
    as_of: str = ""

    def add(self, definitions: ActiveDefinitions, sagas: Sequence[Saga]) -> None:
        """Count these among the sagas that it would resolve."""
        row_ids = [saga.pk for saga in sagas]
        self.row_ids += row_ids
        self.new_findings.update(findings().filter(saga_id__in=row_ids).values_list("kind", flat=True))
        self.warnings.add(definitions, sagas)
        for saga in sagas:
            self.letters += saga.dead_letters
            self.in_flight += _is_in_flight(saga)
            if saga.state in OPEN_STATES:
                self.waiting_at[saga.type, saga.state, ", ".join(split_names(saga.at_steps))] += 1
            else:
                self.ended += 1


@dataclass
class ResolvedSagas:
    """What an action on a set of sagas did."""

    row_ids: list[int] = field(default_factory=list)
    skipped_because: Counter[ResolveSkip] = field(default_factory=Counter)
    warnings: Warnings = field(default_factory=Warnings)
    entry: AuditEntry | None = None
    """The audit entry of the whole action. There is none where nothing was resolved."""


def preview_resolve_sagas(
    definitions: ActiveDefinitions, actor: Actor, selection: SagaSelection, *, include_in_flight: bool = False
) -> SagasPreview:
    """Count what `resolve_sagas` would close and skip, and remember it under the returned `as_of`."""
    actor.require(Role.OPERATOR)
    selected = selection.select(definitions, actor)
    to_resolve, skipped = _sort_out(selected, _takes_in_flight(selection, include_in_flight))
    preview = SagasPreview(skipped_because=Counter(skipped.values()), amounts=amounts_of(to_resolve))
    for chunk in in_chunks(to_resolve):
        preview.add(definitions, _read(chunk))
    preview.as_of = remember_sagas(selected, skipped)
    return preview


def resolve_sagas(
    definitions: ActiveDefinitions,
    actor: Actor,
    selection: SagaSelection,
    reason: str,
    *,
    outcome: Resolution = Resolution.UNKNOWN,
    include_in_flight: bool = False,
) -> ResolvedSagas:
    """Close many sagas and their letters by hand, a few hundred to a transaction.

    A saga that is in flight and not stuck is skipped, unless `include_in_flight` or the filter `stuck=false` asks for
    it. New findings are acknowledged only after a preview, which names them: otherwise nobody has seen them.

    Each saga's audit entry is stored with its resolution, and the action's own with the first of them. So after an
    interruption the log tells which sagas were resolved, and running it again resolves the rest.
    """
    actor.require(Role.OPERATOR)
    reason = audit.required_reason(reason)
    selected = selection.select(definitions, actor)
    takes_in_flight = _takes_in_flight(selection, include_in_flight)
    to_resolve, skipped = _sort_out(selected, takes_in_flight)
    details = {"selected": len(to_resolve), "outcome": outcome.value, "selection": selection.describe(definitions)}
    whole = audit.entry(actor, RESOLVE_SAGAS, "sagas", reason, **details)
    result = ResolvedSagas(skipped_because=Counter(skipped.values()))
    with in_parts():
        for chunk in in_chunks(to_resolve, _SAGAS_PER_TRANSACTION):
            result.warnings.add(definitions, _read(chunk))
            _resolve_chunk(actor, selected, chunk, whole, outcome, result)
    return result


def _resolve_chunk(
    actor: Actor,
    selected: SelectedSagas,
    row_ids: Sequence[int],
    whole: AuditEntry,
    outcome: Resolution,
    result: ResolvedSagas,
) -> None:
    """Resolve those of these sagas that still stand as they were selected, and add what it did to `result`."""
    with unit_of_work() as uow:
        waiting = lock_waiting_letters(uow, row_ids)
        being_sent = _sagas_being_sent()
        entries = []
        for row_id in row_ids:
            saga = uow.sagas.get(row_id)
            if saga is None or selected.has_moved_on(saga.row):
                result.skipped_because[ResolveSkip.MOVED_ON] += 1
            elif row_id in being_sent:
                result.skipped_because[ResolveSkip.BEING_SENT] += 1
            else:
                has_seen_findings = selected.was_previewed and saga.row.findings
                seen = acknowledge_of_saga(actor, row_id, MAX_BIGINT) if has_seen_findings else []
                own_outcome = Resolution.UNKNOWN if (saga.row.state, outcome) in _CONTRADICTIONS else outcome
                entry = close_saga_and_letters(uow, actor, saga, waiting[row_id], whole.reason, own_outcome, seen)
                entry.part_of = whole.uid
                entries.append(entry)
                result.row_ids.append(row_id)
        if entries and result.entry is None:
            result.entry = whole
            entries.insert(0, whole)
        audit.save_all(entries)


def _takes_in_flight(selection: SagaSelection, include_in_flight: bool) -> bool:
    return include_in_flight or (selection.saga_filter is not None and selection.saga_filter.stuck is False)


def _sort_out(selected: SelectedSagas, takes_in_flight: bool) -> tuple[list[int], dict[int, ResolveSkip]]:
    """Part the selected sagas into those to resolve, and those to skip with the reason for each."""
    skipped = dict.fromkeys(selected.moved_on, ResolveSkip.MOVED_ON)
    being_sent = _sagas_being_sent()
    to_resolve = []
    for chunk in in_chunks(selected.ids):
        sagas = {saga.pk: saga for saga in _read(chunk)}
        for row_id in chunk:
            saga = sagas.get(row_id)
            if row_id in selected.skipped_by_preview:
                skipped[row_id] = _as_skip(selected.skipped_by_preview[row_id])
            elif saga is None:
                skipped[row_id] = ResolveSkip.MOVED_ON
            elif not is_resolvable(saga):
                skipped[row_id] = ResolveSkip.CLOSED
            elif _is_in_flight(saga) and not takes_in_flight:
                skipped[row_id] = ResolveSkip.IN_FLIGHT
            elif row_id in being_sent:
                skipped[row_id] = ResolveSkip.BEING_SENT
            else:
                to_resolve.append(row_id)
    return to_resolve, skipped


def _as_skip(reason: str) -> ResolveSkip:
    """Read the reason that a preview stored, which is one of a re-send's if the `as_of` was of such a preview."""
    if reason not in set(ResolveSkip):
        raise InvalidError("as_of: is that of another action's preview. Preview the resolution itself.")
    return ResolveSkip(reason)


def _is_in_flight(saga: Saga) -> bool:
    return saga.state in OPEN_STATES and not saga.stuck


def _sagas_being_sent() -> set[int]:
    being_sent = OutboxMessage.objects.filter(state=OutboxState.SENDING, letter__saga__isnull=False)
    return set(being_sent.values_list("letter__saga_id", flat=True))


def _read(row_ids: Collection[int]) -> list[Saga]:
    columns = ("type", "state", "stuck", "at_steps", "progress_at", "dead_letters", "findings")
    return list(Saga.objects.filter(id__in=row_ids).only(*columns).order_by("id"))
