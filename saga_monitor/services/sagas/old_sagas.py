"""Finds the sagas that were stuck already when the monitor began to read their type.

A first run over old history finds many. They were mostly settled by hand long ago, and hide the ones that matter.
"""

from dataclasses import dataclass

from django.db.models import Max, Q, QuerySet

from saga_monitor.domain.money import Totals
from saga_monitor.domain.roles import Role
from saga_monitor.domain.times import HOUR, Micros
from saga_monitor.live.changes import Subject
from saga_monitor.live.publisher import publisher
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.query_cache import cache_large_results
from saga_monitor.store.amounts import scan
from saga_monitor.store.models import AuditEntry, DefinitionVersion, Installation, Saga, StuckPeriod
from saga_monitor.store.models.installation import Source
from saga_monitor.store.transactions import write_transaction

# What became stuck shortly before the monitor began may be the very incident for which it was started.
_MIN_AGE = HOUR
_DISMISS = "dismiss_old_sagas"
# Cached only briefly, because the operator who closes them expects the offer to go.
_CACHE_LIFETIME_FACTOR = 20

Beginnings = tuple[tuple[str, Micros], ...]
"""Saga types, each with the time before which one of its sagas must have become stuck."""


@dataclass(frozen=True)
class OldSagas:
    """Sums up the sagas that were stuck before the monitor began, and still are."""

    count: int
    amounts: Totals


def old_sagas(definitions: ActiveDefinitions) -> QuerySet[Saga]:
    """Return the sagas that have been stuck ever since an hour before the monitor began to read their type.

    One that has moved since and is stuck again became so while the monitor watched, and is left out. So are the types
    for which the offer to close them was dismissed.
    """
    return _stuck_since_before(_beginnings(definitions))


def count_old_sagas(definitions: ActiveDefinitions) -> OldSagas | None:
    """Count `old_sagas` and add up their amounts. It is None where there are none."""
    beginnings = _beginnings(definitions)
    return _count(beginnings) if _stuck_since_before(beginnings).exists() else None


def dismiss_old_sagas(actor: Actor) -> None:
    """Stop offering to close the old sagas of the present types, for everyone. They stay stuck.

    The audit entry is the only record of it. A type that is added later gets an offer of its own.
    """
    actor.require(Role.OPERATOR)
    with write_transaction():
        audit.record(actor, _DISMISS, "sagas")
    publisher.publish(subjects=[Subject.SAGAS])


def _beginnings(definitions: ActiveDefinitions) -> Beginnings:
    dismissed_at = AuditEntry.objects.filter(action=_DISMISS).aggregate(latest=Max("time"))["latest"] or 0
    beginnings: dict[str, Micros] = {}
    first_versions = DefinitionVersion.objects.filter(number=1)
    for name, source, applied_at in first_versions.values_list("saga_type", "source", "applied_at"):
        # The release that kept no versions knew only when a definition last changed, which may be long afterwards.
        began = Installation.objects.get().created_at if source == Source.UPGRADE else applied_at
        saga_type = definitions.present_name(name)
        beginnings[saga_type] = min(began, beginnings.get(saga_type, began))
    offered = (name for name in definitions.followed if beginnings.get(name, 0) > dismissed_at)
    return tuple((name, beginnings[name] - _MIN_AGE) for name in offered)


def _stuck_since_before(beginnings: Beginnings) -> QuerySet[Saga]:
    if not beginnings:
        return Saga.objects.none()
    began_before = Q(*(Q(saga_type=name, began__lt=began) for name, began in beginnings), _connector=Q.OR)
    # The bound that they share lets an index rule out the sagas that became stuck since.
    lasting = StuckPeriod.objects.filter(ended=None, began__lt=max(began for _, began in beginnings))
    return Saga.objects.filter(id__in=lasting.filter(began_before).values("saga_id"), stuck=True)


@cache_large_results(_CACHE_LIFETIME_FACTOR, size=lambda found: found.count)
def _count(beginnings: Beginnings) -> OldSagas:
    found = scan(_stuck_since_before(beginnings))
    return OldSagas(found.sagas, found.amounts.totals)
