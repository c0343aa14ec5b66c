"""Serves the pages about the monitor's own state, and about the records that it could assign to no saga."""

from typing import Any

from django.conf import settings
from django.core.exceptions import ValidationError

from saga_monitor.live.changes import Subject
from saga_monitor.services.consumers.group_health import group_health
from saga_monitor.services.definition_changes.folders import folders_in_charge
from saga_monitor.services.definitions import active_definitions
from saga_monitor.services.ingest.rebuild import rebuild_progress
from saga_monitor.services.ingest.watermarks import types_being_rebuilt
from saga_monitor.services.monitoring.definition_review import review_definitions, unread_times
from saga_monitor.services.monitoring.health import health
from saga_monitor.services.monitoring.retired_types import retired_with_traffic
from saga_monitor.services.monitoring.set_aside_records import oldest_set_aside
from saga_monitor.services.monitoring.topics import TopicStatistics, topic_statistics
from saga_monitor.services.monitoring.unassigned_records import unassigned_record_rows
from saga_monitor.services.monitoring.unmatched_cost import unmatched_costs
from saga_monitor.web.live.page import PageRequest, live_page, refresh_on
from saga_monitor.web.rendering.inline_code import with_code
from saga_monitor.web.views.forms import CursorForm, TextField

_OUTCOMES = ("unreadable", "unmatched")
_SAMPLE_SIZE = 5
_PAGE_SIZE = 50
_SET_ASIDE_SHOWN = 20


class UnassignedRecordsForm(CursorForm):
    outcome = TextField()
    topic = TextField()

    def clean_outcome(self) -> str:
        outcome: str = self.cleaned_data["outcome"] or _OUTCOMES[0]
        if outcome not in _OUTCOMES:
            raise ValidationError(f"The outcome must be {' or '.join(_OUTCOMES)}.")
        return outcome


@live_page("health/health.html", refresh_on(Subject.SAGAS, Subject.DEFINITIONS))
def health_page(page_request: PageRequest) -> dict[str, Any]:
    """Show how far each topic is read, the services' groups, the unassigned records, and how the definitions fit."""
    monitor_health = health(active_definitions())
    topics = sorted(topic_statistics(monitor_health), key=lambda topic: not _has_trouble(topic))
    groups, group_problems = group_health(active_definitions())
    review = review_definitions(active_definitions())
    return {
        "health": monitor_health,
        "rebuild": None if types_being_rebuilt() else rebuild_progress(),
        "set_aside": oldest_set_aside(_SET_ASIDE_SHOWN) if monitor_health.set_aside else [],
        "folders": folders_in_charge(),
        "retired_traffic": retired_with_traffic(active_definitions()),
        "review": review,
        "warnings": [
            (warning, with_code(warning.remark.observation), with_code(warning.remark.advice))
            for warning in review.warnings
        ],
        "unread_times": unread_times(review),
        "groups": groups,
        "group_problems": group_problems,
        "topics": [(topic, *_status_badge(topic, kafka_up=monitor_health.kafka_up)) for topic in topics],
        "unmatched_costs": unmatched_costs(),
        "samples": {outcome: unassigned_record_rows(outcome, "", _SAMPLE_SIZE, None).items for outcome in _OUTCOMES},
        "definitions": sorted(active_definitions().types.items(), key=lambda entry: (entry[1].retired, entry[0])),
    }


@live_page("health/unassigned_records.html", refresh_on())
def unassigned_records(page_request: PageRequest) -> dict[str, Any]:
    """List the unreadable or the unmatched records, of one topic or of all."""
    form = UnassignedRecordsForm.parse(page_request.params)
    return {
        "outcome": form["outcome"],
        "outcomes": _OUTCOMES,
        "page": unassigned_record_rows(form["outcome"], form["topic"], _PAGE_SIZE, form["cursor"]),
    }


def _has_trouble(topic: TopicStatistics) -> bool:
    if topic.missed or topic.unreadable:
        return True
    if not topic.health:
        return False
    return bool(topic.health.problem or topic.health.lag > settings.MONITOR.max_lag)


def _status_badge(topic: TopicStatistics, *, kafka_up: bool) -> tuple[str, str]:
    """Return the style and the label of the badge that says how the reading of a topic goes."""
    if not topic.health:
        return "skipped", "not followed"
    if topic.health.problem:
        return "stuck", "cannot be read"
    is_late = topic.health.lag > settings.MONITOR.max_lag
    late_without_backlog = is_late and not topic.health.lag_records
    never_seen = not kafka_up and not topic.health.exists
    if late_without_backlog or never_seen:
        return "unknown", "not being read"
    if is_late:
        return "stuck", "behind"
    if not topic.health.exists:
        return "absent", "does not exist yet"
    return "completed", "up to date"
