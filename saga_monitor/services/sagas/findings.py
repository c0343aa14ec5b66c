"""Lists findings, and lets an operator say that they have been seen."""

from dataclasses import dataclass

from django.db.models import Count, QuerySet

from saga_monitor.domain.findings import FINDINGS
from saga_monitor.domain.roles import Role
from saga_monitor.live.publisher import publisher
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.errors import InvalidError, NotFoundError
from saga_monitor.services.query_cache import cache_large_results
from saga_monitor.store import clock
from saga_monitor.store.models import Finding
from saga_monitor.store.transactions import write_transaction

_STATUSES = {"new": True, "acknowledged": False, "all": None}


@dataclass(frozen=True)
class FindingCount:
    kind: str
    type: str
    new: int
    acknowledged: int


def findings(saga_type: str = "", kind: str = "", status: str = "new") -> QuerySet[Finding]:
    if kind and kind not in FINDINGS:
        raise InvalidError(f"The finding must be one of {', '.join(FINDINGS)}.")
    if status not in _STATUSES:
        raise InvalidError(f"The status must be one of {', '.join(_STATUSES)}.")
    wanted = {"saga_type": saga_type or None, "kind": kind or None, "acknowledged_at__isnull": _STATUSES[status]}
    return Finding.objects.filter(**{name: value for name, value in wanted.items() if value is not None})


@cache_large_results(times=30, size=lambda counts: sum(count.new + count.acknowledged for count in counts))
def finding_counts() -> list[FindingCount]:
    """Those with the most new findings first."""
    rows = Finding.objects.values_list("kind", "saga_type").annotate(all=Count("*"), seen=Count("acknowledged_at"))
    counts = [FindingCount(kind, saga_type, total - seen, seen) for kind, saga_type, total, seen in rows]
    return sorted(counts, key=lambda count: (-count.new, count.kind, count.type))


def acknowledge(actor: Actor, finding_id: int) -> None:
    actor.require(Role.OPERATOR)
    with write_transaction():
        finding = Finding.objects.select_related("saga").filter(pk=finding_id).first()
        if finding is None:
            raise NotFoundError("That finding no longer holds.")
        if _mark(findings().filter(pk=finding_id), actor):
            audit.record(actor, "acknowledge", (finding.saga.type, finding.saga.external_id), finding=finding.kind)
    publisher.publish(subjects=["findings"])


def acknowledge_all(actor: Actor, saga_type: str, kind: str, newest_id: int) -> int:
    """Up to the newest that the operator saw, so that one raised meanwhile stays new."""
    actor.require(Role.OPERATOR)
    with write_transaction():
        if count := _mark(findings(saga_type, kind).filter(pk__lte=newest_id), actor):
            audit.record(actor, "acknowledge", f"findings/{saga_type or '*'}/{kind or '*'}", count=count)
    publisher.publish(subjects=["findings"])
    return count


def _mark(new: QuerySet[Finding], actor: Actor) -> int:
    return new.update(acknowledged_at=clock.now(), acknowledged_by=actor.name)
