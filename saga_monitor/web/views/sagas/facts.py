"""Gathers what a saga's page says about its business: its dimensions, its owner, its failure and when it was stuck."""

from dataclasses import dataclass
from typing import NamedTuple

from saga_monitor.domain.blame import FAILURE_WORDS, FailureKind
from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.times import Micros
from saga_monitor.domain.verdict import Verdict
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.sagas.queries import SagaFilter
from saga_monitor.store.columns import split_dimensions
from saga_monitor.store.models import Saga
from saga_monitor.store.saga_rows import unpack_bookkeeping
from saga_monitor.web.rendering.links import sagas_url


class StuckTime(NamedTuple):
    """One time for which the saga was stuck. One that still lasts has no end and no length."""

    steps: tuple[str, ...]
    began: Micros
    ended: Micros | None
    length: Micros | None


@dataclass(frozen=True)
class SagaFacts:
    """Holds the details that only some sagas have. Each is empty where the saga or its definition lacks it."""

    dimensions: list[tuple[str, str, str]]
    """Each field with its value, and the address of the list of the sagas that share it."""
    owners: list[str]
    runbooks: list[tuple[str, str]]
    """Each address, with the step that it is for, or '' for the saga's own."""
    failure: str
    """Follows the name of the step that its rollback is put down to."""
    stuck_periods: list[StuckTime]
    """The latest first."""


def saga_facts(definitions: ActiveDefinitions, saga: Saga, verdict: Verdict) -> SagaFacts:
    """Gather a saga's facts. Owners and runbooks are today's, of the steps that it waits for or else failed at."""
    latest = definitions.covering(saga.type).definition(saga.type)
    waiting = verdict.shape.at if saga.state in OPEN_STATES else ()
    steps = waiting or (saga.failed_step or "",)
    runbooks = {latest.runbook_of(step): step for step in steps}
    of_type = SagaFilter(saga.type)
    periods = unpack_bookkeeping(saga.bookkeeping).stuck_periods
    return SagaFacts(
        dimensions=[
            (field, value, sagas_url(of_type.with_field(field, value)))
            for field, value in split_dimensions(saga.dimensions).items()
        ],
        owners=sorted({latest.owner_of(step) for step in steps} - {""}),
        runbooks=[(url, "" if url == latest.runbook else step) for url, step in runbooks.items() if url],
        failure=FAILURE_WORDS[FailureKind(saga.failure_kind)] if saga.failure_kind else "",
        stuck_periods=[
            StuckTime(steps, began, ended, ended and ended - began) for began, ended, steps in periods[::-1]
        ],
    )
