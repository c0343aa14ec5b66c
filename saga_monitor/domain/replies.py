"""Gives each reply that names no step to the step that was started last before it."""

from bisect import bisect_left

from saga_monitor.domain.definition import Definition, slot
from saga_monitor.domain.routes import Route, nameless_routes, opener
from saga_monitor.domain.summary import Results, Signals, Summary, record_result, record_signal
from saga_monitor.domain.times import Micros


class ReplyAttribution:
    """Tells which of a route's steps a reply belongs to, from the time of the reply."""

    def __init__(self, definition: Definition, summary: Summary, route: Route) -> None:
        self._openings = sorted(
            (time, index)
            for index, step in enumerate(route.steps)
            for time in summary.openings.get(slot(step, opener(definition.steps[step], route.signal)), ())
        )

    def at(self, time: Micros) -> int | None:
        """Return the index in the route's steps of the step that was started last before `time`, if any."""
        earlier = bisect_left(self._openings, (time, -1))
        return self._openings[earlier - 1][1] if earlier else None


def attribute_replies(definition: Definition, summary: Summary) -> tuple[Signals, Results]:
    """Return the saga's signals and results, with each reply that names no step given to its step.

    The summary is not changed.
    """
    if not summary.replies:
        return summary.signals, summary.results
    signals = dict(summary.signals)
    results = dict(summary.results)
    routes = [route for name, route in nameless_routes(definition).items() if name in summary.replies]
    for route in routes:
        attribution = ReplyAttribution(definition, summary, route)
        for reply in summary.replies[route.slot]:
            if (index := attribution.at(reply.time)) is not None:
                record_signal(signals, slot(route.steps[index], route.signal), reply.time, reply.kafka_time)
                record_result(results, route.steps[index], reply.results[index])
    answered = {step for route in routes if route.signal in ("completed", "failed") for step in route.steps}
    for step in answered:
        _keep_last_outcome(step, signals, results)
    return signals, results


def _keep_last_outcome(step: str, signals: Signals, results: Results) -> None:
    """Drop the earlier outcome of a step that has both a success and a failure."""
    completed = signals.get(slot(step, "completed"))
    failed = signals.get(slot(step, "failed"))
    if not (completed and failed):
        return
    if completed.last < failed.last:
        del signals[slot(step, "completed")]
        results.pop(step, None)
    elif failed.last < completed.last:
        del signals[slot(step, "failed")]


# Aliases for scripts that use the names of release 0.1.
Addressees = ReplyAttribution
attributed = attribute_replies
