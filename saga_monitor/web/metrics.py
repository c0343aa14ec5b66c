"""Serves `/metrics`. Every value is read from the store at scrape time, so all web processes give the same."""

import hmac
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import accumulate, product
from typing import Any

from django.conf import settings
from django.contrib.auth.decorators import login_not_required
from django.db import Error as DatabaseError
from django.http import HttpRequest, HttpResponse
from prometheus_client import generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
    UnknownMetricFamily,
)
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from saga_monitor.domain.durations import HISTOGRAM_SECONDS
from saga_monitor.domain.findings import FINDINGS
from saga_monitor.domain.money import Totals
from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.states import LetterStatus, Resolution, SagaState
from saga_monitor.domain.stuck_causes import CauseKind
from saga_monitor.domain.times import MILLISECOND, SECOND, TimeProblem
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import STORE_UNAVAILABLE
from saga_monitor.services.monitoring import gauges
from saga_monitor.services.monitoring.health import health
from saga_monitor.services.monitoring.retired_types import retired_types, retired_with_traffic
from saga_monitor.services.monitoring.set_aside_records import set_aside_by_topic
from saga_monitor.services.sagas.causes import stuck_by_cause
from saga_monitor.services.sagas.counts import NO_STEP, SagaCounts
from saga_monitor.services.sagas.findings import finding_counts
from saga_monitor.store import metrics
from saga_monitor.store.amounts import AmountGauges
from saga_monitor.store.models.letters import NO_SAGA_TYPE
from saga_monitor.web.auth.identity import bearer_token

Labels = tuple[str, ...]

_MILESTONES = {
    SagaState.STARTED: "Sagas whose first signal was seen.",
    SagaState.COMPLETED: "Sagas that ended well.",
    SagaState.FAILED: "Sagas whose rollback is over.",
    SagaState.COMPENSATING: "Sagas that began to roll back.",
}
_BUCKET_BOUNDS = [*map(floatToGoString, HISTOGRAM_SECONDS), "+Inf"]


class _Exposition:
    """Renders the metrics for one scrape at a time. Scrapes that pile up on a busy process would starve its pages."""

    def __init__(self, render: Callable[[], bytes]) -> None:
        self._render = render
        self._lock = threading.Lock()
        self._begun_at = 0
        self._text = b""

    def read(self) -> bytes:
        """Return metrics that were collected after this call began. Scrapes that waited together share them."""
        asked_at = time.monotonic_ns()
        with self._lock:
            if self._begun_at <= asked_at:
                begun_at = time.monotonic_ns()
                self._text = self._render()
                self._begun_at = begun_at
            return self._text


_exposition = _Exposition(lambda: generate_latest(_StoreCollector()))


@login_not_required
def scrape(request: HttpRequest) -> HttpResponse:
    """Answer a Prometheus scrape. Where `METRICS_TOKEN` is set, the request must carry it."""
    if not _is_authorized(request):
        headers = {"WWW-Authenticate": "Bearer"}
        return HttpResponse("Send METRICS_TOKEN as a bearer token.\n", "text/plain", 401, headers=headers)
    try:
        return HttpResponse(_exposition.read(), CONTENT_TYPE_PLAIN_0_0_4)
    except DatabaseError:
        return HttpResponse(STORE_UNAVAILABLE + "\n", "text/plain", 503)


def _is_authorized(request: HttpRequest) -> bool:
    expected_token = settings.MONITOR.metrics_token
    if not expected_token:
        return True
    sent_token = bearer_token(request.headers.get("Authorization", "")) or ""
    return hmac.compare_digest(sent_token.encode(), expected_token.encode())


class _StoreCollector(Collector):
    """Collects the metrics of one scrape. Every series that the definitions allow is given, also while it is zero."""

    def __init__(self) -> None:
        self._catalog = active_definitions().catalog
        self._saga_types = list(self._catalog.definitions)
        self._steps = [(name, step) for name, each in self._catalog.definitions.items() for step in each.steps]
        self._counters = metrics.read_counters()
        self._totals: Counter[Labels] = Counter()
        """The counters by name, subject and label, summed over their details."""
        for (name, subject, label, _), value in self._counters.items():
            self._totals[name, subject, label] += value

    def collect(self) -> Iterable[Metric]:
        return [
            *self._milestones(),
            *self._durations(),
            *self._objectives(),
            self._owners(),
            *self._open_sagas(),
            self._stuck_steps(),
            *self._amounts(),
            *self._findings(),
            *self._dead_letters(),
            *self._records(),
            *self._health(),
        ]

    def _milestones(self) -> Iterator[Metric]:
        for milestone, help_text in _MILESTONES.items():
            counts = {(name,): self._totals[metrics.SAGAS, name, milestone] for name in self._saga_types}
            yield _family(f"saga_{milestone}_total", help_text, ["saga_type"], counts)
        failures = self._totals_of(metrics.STEP_FAILURES, self._steps)
        help_text = "Rollbacks, by the step that they are put down to."
        yield _family("saga_step_failures_total", help_text, ["saga_type", "step"], failures)
        resolved = self._totals_of(metrics.RESOLVED, product(self._saga_types, Resolution))
        yield _family("saga_resolved_total", "Sagas that an operator closed.", ["saga_type", "outcome"], resolved)

    def _durations(self) -> Iterator[Metric]:
        yield self._histogram(
            "saga_duration_seconds",
            "Time from a saga's first signal to its end.",
            "outcome",
            metrics.SAGA_DURATION,
            product(self._saga_types, (SagaState.COMPLETED, SagaState.FAILED)),
        )
        yield self._histogram(
            "saga_step_duration_seconds",
            "Time from a step's start to its answer.",
            "step",
            metrics.STEP_DURATION,
            self._steps,
        )

    def _objectives(self) -> Iterator[Metric]:
        objectives = {
            (saga_type, step.name): step.objective / SECOND
            for saga_type, definition in self._catalog.definitions.items()
            for step in definition.steps.values()
            if step.objective is not None
        }
        help_text = "The time under which a step's p95 should stay."
        yield _family("saga_step_objective_seconds", help_text, ["saga_type", "step"], objectives)
        slow = {(*labels, self._owner(*labels)): self._totals[metrics.SLOW_STEPS, *labels] for labels in objectives}
        help_text = "Answers that took longer than their step's objective."
        yield _family("saga_step_over_objective_total", help_text, ["saga_type", "step", "owner"], slow)

    def _owners(self) -> Metric:
        series = {
            (saga_type, step, definition.owner_of(step), definition.runbook_of(step)): 1
            for saga_type, definition in self._catalog.definitions.items()
            for step in ("", *definition.steps)
        }
        help_text = "The owner and the runbook of each step and, with the step '', of each saga type."
        return _family("saga_owner_info", help_text, ["saga_type", "step", "owner", "runbook"], series)

    def _owner(self, saga_type: str, step: str) -> str:
        return self._catalog.definitions[saga_type].owner_of(step)

    def _open_sagas(self) -> Iterator[Metric]:
        label_names = ["saga_type", "state"]
        series = list(product(self._saga_types, OPEN_STATES))
        in_flight = self._totals_of(metrics.SAGAS_BY_STATE, series)
        yield _family("saga_in_flight", "Sagas that have not ended.", label_names, in_flight)
        stuck = self._totals_of(metrics.STUCK, series)
        yield _family("saga_stuck_count", "Sagas with no progress for longer than their timeout.", label_names, stuck)
        longest = gauges.longest_stuck([labels for labels in series if stuck[labels]])
        yield _family(
            "saga_stuck_oldest_seconds",
            "The longest time without progress among the stuck sagas.",
            label_names,
            {labels: longest.get(labels, 0) / SECOND for labels in series},
        )

    def _stuck_steps(self) -> Metric:
        """Count the stuck sagas by step and cause. Those that wait for no step have the step ''."""
        counts: dict[Labels, int] = {
            (saga_type, step, kind, self._owner(saga_type, step)): 0
            for (saga_type, step), kind in product(self._steps, CauseKind)
        }
        for stuck in stuck_by_cause(SagaCounts()):
            point = stuck.point
            if point.type in self._saga_types:
                step = "" if point.step == NO_STEP else point.step
                labels = (point.type, step, stuck.cause.kind, self._owner(point.type, step))
                counts[labels] = counts.get(labels, 0) + stuck.sagas
        help_text = "Stuck sagas by the step that they wait for and its cause. Parallel steps count a saga at each."
        return _family("saga_stuck_steps", help_text, ["saga_type", "step", "cause", "owner"], counts)

    def _amounts(self) -> Iterator[Metric]:
        amounts = AmountGauges()
        at_risk: dict[Labels, float] = {}
        by_state: dict[Labels, float] = {}
        by_step: dict[Labels, float] = {}
        omitted: dict[Labels, int] = {}
        for saga_type, definition in self._catalog.definitions.items():
            totals = amounts.at_risk(saga_type).totals
            currencies = gauges.exported_currencies(definition, totals, self._counters)
            if not (definition.amount or currencies):
                continue
            omitted[(saga_type,)] = len(totals.keys() - currencies)
            at_risk |= _by_currency((saga_type,), totals, currencies)
            for state in OPEN_STATES:
                by_state |= _by_currency((saga_type, state), amounts.stuck(saga_type, [state]).totals, currencies)
            for step in ("", *definition.steps):
                by_step |= _by_currency((saga_type, step), amounts.stuck(saga_type, step=step).totals, currencies)
        help_text = "The amounts of the sagas that are stuck or have a letter that is not closed."
        yield _family("saga_amount_at_risk", help_text, ["saga_type", "currency"], at_risk)
        help_text = "The amounts of the stuck sagas."
        yield _family("saga_stuck_amount", help_text, ["saga_type", "state", "currency"], by_state)
        help_text = (
            "The amounts of the stuck sagas by the step that they wait for. Parallel steps count a saga at each."
        )
        yield _family("saga_stuck_step_amount", help_text, ["saga_type", "step", "currency"], by_step)
        help_text = f"Currencies with an amount at risk that have no series, since only {gauges.MAX_CURRENCIES} do."
        yield _family("saga_amount_currencies_omitted", help_text, ["saga_type"], omitted)

    def _findings(self) -> Iterator[Metric]:
        label_names = ["saga_type", "finding"]
        counts = self._totals_of(metrics.FINDINGS, product(self._saga_types, FINDINGS))
        yield _family("saga_findings_total", "Faults seen in the services' traffic.", label_names, counts)
        new: dict[Labels, int] = {(count.type, count.kind): count.new for count in finding_counts()}
        unacknowledged = {labels: new.get(labels, 0) for labels in counts}
        yield _family("saga_findings_unacknowledged", "Findings that nobody has seen to.", label_names, unacknowledged)

    def _dead_letters(self) -> Iterator[Metric]:
        counts, oldest_ages = gauges.letter_counts()
        saga_types = sorted({*self._saga_types, NO_SAGA_TYPE, *(saga_type for saga_type, _ in counts)})
        statuses = [*LetterStatus, gauges.STEP_FAILED]
        by_status = {labels: counts.get(labels, 0) for labels in product(saga_types, statuses)}
        yield _family("saga_dead_letters", "Stored dead letters.", ["saga_type", "status"], by_status)
        ages = {(saga_type,): oldest_ages.get(saga_type, 0) / SECOND for saga_type in saga_types}
        yield _family("saga_dead_letter_oldest_seconds", "Age of the oldest letter not closed.", ["saga_type"], ages)

    def _records(self) -> Iterator[Metric]:
        topics = sorted(self._catalog.topics)
        records = self._totals_of(metrics.RECORDS, product(topics, ("matched", "unmatched", "unreadable")))
        yield _family("saga_monitor_records_total", "Records stored.", ["topic", "outcome"], records)
        times = self._totals_of(metrics.UNREAD_TIMES, product(self._timed_topics(), TimeProblem))
        help_text = "Matched records whose `time` field could not be used, so that their Kafka time stands in."
        yield _family("saga_monitor_unread_times_total", help_text, ["topic", "reason"], times)
        gaps = {(topic,): self._totals[metrics.GAPS, topic, ""] for topic in topics}
        yield _family("saga_monitor_gap_records_total", "Records that Kafka removed unread.", ["topic"], gaps)

    def _timed_topics(self) -> list[str]:
        """Return the topics from which a definition reads a `time` field."""
        timed = (definition for definition in self._catalog.definitions.values() if definition.time)
        return sorted({match.topic for definition in timed for _, _, match in definition.matches()})

    def _health(self) -> Iterator[Metric]:
        report = health(active_definitions())
        lag_records = {(topic.name,): topic.lag_records for topic in report.topics}
        yield _family("saga_monitor_lag_records", "Offsets not read yet.", ["topic"], lag_records)
        lag_seconds = {(topic.name,): topic.lag / SECOND for topic in report.topics}
        yield _family("saga_monitor_lag_seconds", "How long a record may have been waiting.", ["topic"], lag_seconds)
        yield _unlabelled("saga_monitor_ready", "1 while /readyz says that the monitor is current.", report.ready)
        yield _unlabelled("saga_monitor_kafka_up", "1 while Kafka answers.", report.kafka_up)
        set_aside = dict.fromkeys((topic.name for topic in report.topics), 0)
        set_aside |= set_aside_by_topic() if report.set_aside else {}
        help_text = "Records that could not be stored, and are tried again."
        by_topic = {(topic,): count for topic, count in set_aside.items()}
        yield _family("saga_monitor_set_aside_records", help_text, ["topic"], by_topic)
        yield _unlabelled(
            "saga_monitor_failing_loops", "Background loops that keep failing.", len(report.failing_loops)
        )
        with_traffic = {retired.saga_type for retired in retired_with_traffic(active_definitions())}
        yield _family(
            "saga_monitor_retired_type_traffic",
            "1 for a retired saga type whose topics have had a record within the last hour.",
            ["saga_type"],
            {(name,): name in with_traffic for name in retired_types(active_definitions())},
        )
        outbox_age = gauges.oldest_outbox_message_age() / SECOND
        yield _unlabelled("saga_monitor_outbox_oldest_seconds", "Age of the oldest retry not delivered.", outbox_age)
        send_failures = self._totals[metrics.SEND_FAILURES, "", ""]
        yield _unlabelled("saga_monitor_send_failures_total", "Retries that could not be sent.", send_failures)

    def _totals_of(self, counter: str, series: Iterable[Labels]) -> dict[Labels, int]:
        return {labels: self._totals[counter, *labels] for labels in series}

    def _histogram(
        self, name: str, help_text: str, label_name: str, counter: str, series: Iterable[tuple[str, str]]
    ) -> Metric:
        """Build a histogram from a stored counter, whose details are each bucket's index and a sum in milliseconds."""
        family = HistogramMetricFamily(name, help_text, labels=["saga_type", label_name])
        for labels in series:
            counts = [self._counters.get((counter, *labels, str(index)), 0) for index in range(len(_BUCKET_BOUNDS))]
            buckets = list(zip(_BUCKET_BOUNDS, accumulate(counts), strict=True))
            sum_milliseconds = self._counters.get((counter, *labels, metrics.SUM), 0)
            family.add_metric(labels, buckets, sum_milliseconds * MILLISECOND / SECOND)
        return family


def _family(name: str, help_text: str, label_names: list[str], values: Mapping[Any, float]) -> Metric:
    """Build a metric from its value for each tuple of labels. The end of its name decides its type."""
    family: CounterMetricFamily | GaugeMetricFamily | UnknownMetricFamily
    if name.endswith("_total"):
        family = CounterMetricFamily(name, help_text, labels=label_names)
    elif name.endswith("_count"):
        # promtool refuses a gauge whose name ends as a histogram's count does, so this one goes untyped.
        family = UnknownMetricFamily(name, help_text, labels=label_names)
    else:
        family = GaugeMetricFamily(name, help_text, labels=label_names)
    for labels, value in values.items():
        family.add_metric(labels, value)
    return family


def _by_currency(labels: Labels, totals: Totals, currencies: Iterable[str]) -> dict[Labels, float]:
    return {(*labels, currency): float(totals.get(currency, 0)) for currency in currencies}


def _unlabelled(name: str, help_text: str, value: float) -> Metric:
    return _family(name, help_text, [], {(): value})
