"""`/metrics`. Every figure is read from the store at scrape time, so all web processes give the same."""

import hmac
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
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
from saga_monitor.domain.letters import STATUSES
from saga_monitor.domain.shape import OPEN_STATES
from saga_monitor.domain.times import SECOND
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.errors import STORE_UNAVAILABLE
from saga_monitor.services.monitoring import gauges
from saga_monitor.services.monitoring.health import health
from saga_monitor.store import metrics
from saga_monitor.store.models.letters import NO_SAGA_TYPE
from saga_monitor.web.auth.identity import bearer_token

Labels = tuple[str, ...]

_MILESTONES = {
    "started": "Sagas whose first signal was seen.",
    "completed": "Sagas that ended well.",
    "failed": "Sagas whose rollback is over.",
    "compensating": "Sagas that began to roll back.",
}
_BOUNDS = [*map(floatToGoString, HISTOGRAM_SECONDS), "+Inf"]


@login_not_required
def scrape(request: HttpRequest) -> HttpResponse:
    if wanted := settings.MONITOR.metrics_token:
        given = bearer_token(request.headers.get("Authorization", "")) or ""
        if not hmac.compare_digest(given.encode(), wanted.encode()):
            headers = {"WWW-Authenticate": "Bearer"}
            return HttpResponse("Send METRICS_TOKEN as a bearer token.\n", "text/plain", 401, headers=headers)
    try:
        return HttpResponse(generate_latest(_Scrape()), CONTENT_TYPE_PLAIN_0_0_4)
    except DatabaseError:
        return HttpResponse(STORE_UNAVAILABLE + "\n", "text/plain", 503)


class _Scrape(Collector):
    def __init__(self) -> None:
        self._catalog = active_definitions().catalog
        self._types = list(self._catalog.definitions)
        self._tallies = metrics.read_counters()
        self._totals: Counter[Labels] = Counter()
        for (name, subject, label, _), value in self._tallies.items():
            self._totals[name, subject, label] += value

    def collect(self) -> Iterable[Metric]:
        return [*self._sagas(), *self._letters(), *self._monitor()]

    def _sagas(self) -> Iterator[Metric]:
        types, totals = self._types, self._totals
        for name, text in _MILESTONES.items():
            counts = {(each,): totals[metrics.SAGAS, each, name] for each in types}
            yield _family(f"saga_{name}_total", text, ["saga_type"], counts)
        text = "Time from a saga's first signal to its end."
        outcomes = product(types, ("completed", "failed"))
        yield self._histogram("saga_duration_seconds", text, "outcome", metrics.SAGA_DURATION, outcomes)
        text = "Time from a step's start to its answer."
        steps = [(name, step) for name, definition in self._catalog.definitions.items() for step in definition.steps]
        yield self._histogram("saga_step_duration_seconds", text, "step", metrics.STEP_DURATION, steps)
        places = list(product(types, OPEN_STATES))
        for name, text, tally in (
            ("saga_in_flight", "Sagas that have not ended.", metrics.SAGAS_BY_STATE),
            ("saga_stuck_count", "Sagas with no progress for longer than their timeout.", metrics.STUCK),
        ):
            yield _family(name, text, ["saga_type", "state"], {place: totals[tally, *place] for place in places})
        waits = gauges.longest_stuck([place for place in places if totals[metrics.STUCK, *place]])
        text = "The longest time without progress among the stuck sagas."
        oldest = {place: waits.get(place, 0) / SECOND for place in places}
        yield _family("saga_stuck_oldest_seconds", text, ["saga_type", "state"], oldest)
        found = {pair: totals[metrics.FINDINGS, *pair] for pair in product(types, FINDINGS)}
        yield _family("saga_findings_total", "Faults seen in the services' traffic.", ["saga_type", "finding"], found)

    def _letters(self) -> Iterator[Metric]:
        counts, ages = gauges.letter_counts()
        types = sorted({*self._types, NO_SAGA_TYPE, *(saga_type for saga_type, _ in counts)})
        by_status = {pair: counts.get(pair, 0) for pair in product(types, STATUSES)}
        yield _family("saga_dead_letters", "Stored dead letters.", ["saga_type", "status"], by_status)
        oldest = {(each,): ages.get(each, 0) / SECOND for each in types}
        yield _family("saga_dead_letter_oldest_seconds", "Age of the oldest letter not closed.", ["saga_type"], oldest)

    def _monitor(self) -> Iterator[Metric]:
        state, totals, topics = health(active_definitions()), self._totals, sorted(self._catalog.topics)
        outcomes = product(topics, ("matched", "unmatched", "unreadable"))
        records = {pair: totals[metrics.RECORDS, *pair] for pair in outcomes}
        yield _family("saga_monitor_records_total", "Records stored.", ["topic", "outcome"], records)
        gaps = {(topic,): totals[metrics.GAPS, topic, ""] for topic in topics}
        yield _family("saga_monitor_gap_records_total", "Records that Kafka removed unread.", ["topic"], gaps)
        lag = {(topic.name,): topic.lag_records for topic in state.topics}
        yield _family("saga_monitor_lag_records", "Offsets not read yet.", ["topic"], lag)
        waits = {(topic.name,): topic.lag / SECOND for topic in state.topics}
        yield _family("saga_monitor_lag_seconds", "How long a record may have been waiting.", ["topic"], waits)
        for name, text, value in (
            ("ready", "1 while /readyz says that the monitor is current.", state.ready),
            ("kafka_up", "1 while Kafka answers.", state.kafka_up),
            ("outbox_oldest_seconds", "Age of the oldest retry not delivered.", gauges.oldest_send() / SECOND),
            ("send_failures_total", "Retries that could not be sent.", totals[metrics.SEND_FAILURES, "", ""]),
        ):
            yield _family(f"saga_monitor_{name}", text, [], {(): value})

    def _histogram(self, name: str, text: str, label: str, tally: str, series: Iterable[tuple[str, str]]) -> Metric:
        family = HistogramMetricFamily(name, text, labels=["saga_type", label])
        for pair in series:
            counts = accumulate(self._tallies.get((tally, *pair, str(index)), 0) for index in range(len(_BOUNDS)))
            total = self._tallies.get((tally, *pair, metrics.SUM), 0) / 1000
            family.add_metric(pair, list(zip(_BOUNDS, counts, strict=True)), total)
        return family


def _family(name: str, text: str, labels: list[str], values: Mapping[Any, float]) -> Metric:
    # promtool refuses a gauge whose name ends as a histogram's count does, so that one goes untyped.
    kind = {"total": CounterMetricFamily, "count": UnknownMetricFamily}.get(name.rpartition("_")[2], GaugeMetricFamily)
    family: CounterMetricFamily | GaugeMetricFamily | UnknownMetricFamily = kind(name, text, labels=labels)
    for label_values, value in values.items():
        family.add_metric(label_values, value)
    return family
