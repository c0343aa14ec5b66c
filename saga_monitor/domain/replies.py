"""Gives each reply that names no step to the step that was started last before it."""

from bisect import bisect_left

from saga_monitor.domain.definition import Definition, slot
from saga_monitor.domain.routes import Route, nameless_routes, opener
from saga_monitor.domain.summary import Results, Signals, Summary, record_result, record_signal
from saga_monitor.domain.times import Micros


class ReplyAttribution:
    """Which of a route's steps a reply at a given time belongs to."""

    def __init__(self, definition: Definition, summary: Summary, route: Route) -> None:
        self._openings = sorted(
            (time, index)
            for index, step in enumerate(route.steps)
            for time in summary.openings.get(slot(step, opener(definition.steps[step], route.signal)), ())
        )

    def at(self, time: Micros) -> int | None:
        earlier = bisect_left(self._openings, (time, -1))
        return self._openings[earlier - 1][1] if earlier else None


def attribute_replies(definition: Definition, summary: Summary) -> tuple[Signals, Results]:
    """The saga's signals and results, with its nameless replies in their places."""
    if not summary.replies:
        return summary.signals, summary.results
    signals, results = dict(summary.signals), dict(summary.results)
    routes = [route for name, route in nameless_routes(definition).items() if name in summary.replies]
    for route in routes:
        addressees = ReplyAttribution(definition, summary, route)
        for reply in summary.replies[route.slot]:
            if (index := addressees.at(reply.time)) is not None:
                record_signal(signals, slot(route.steps[index], route.signal), reply.time, reply.kafka_time)
                record_result(results, route.steps[index], reply.results[index])
    for step in {step for route in routes if route.signal in ("completed", "failed") for step in route.steps}:
        completed, failed = signals.get(slot(step, "completed")), signals.get(slot(step, "failed"))
        if completed and failed and completed.last < failed.last:
            del signals[slot(step, "completed")]
            results.pop(step, None)
        elif completed and failed and failed.last < completed.last:
            del signals[slot(step, "failed")]
    return signals, results


# Aliases for scripts that use the names of release 0.1.
Addressees = ReplyAttribution
attributed = attribute_replies
