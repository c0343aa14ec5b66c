"""Groups the letters that are not closed by saga type, step and cause."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from django.db.models import Count, Q, QuerySet, Sum

from saga_monitor.domain.times import MINUTE, Micros
from saga_monitor.domain.withholding import is_withheld
from saga_monitor.services.dead_letters.queries import MAX_GROUPS, WAITING, LetterFilter, split_groups
from saga_monitor.store import clock, letter_rows
from saga_monitor.store.metrics import WAITING_LETTERS
from saga_monitor.store.models import DeadLetter, StoredCounter
from saga_monitor.store.models.letters import CLAIMED

SLOT = 5 * MINUTE
SLOTS = 12
"""A group's arrivals are counted for the last hour, in this many intervals."""

# A change of less than a quarter between two intervals is ordinary noise.
_TREND_THRESHOLD = 0.25


@dataclass(frozen=True)
class LetterGroup:
    """The waiting letters that share a saga type, a step and a cause."""

    id: str
    count: int
    first_at: Micros
    last_at: Micros
    example: DeadLetter
    """Its oldest letter."""
    arrivals: list[int]
    """How many of its letters came in each interval of the last hour, oldest first."""

    @property
    def trend(self) -> Literal["rising", "steady", "falling", "stopped"]:
        """How the last interval's arrivals compare with those of the one before."""
        before, latest = self.arrivals[-2:]
        if not latest:
            return "stopped"
        if latest > (1 + _TREND_THRESHOLD) * before:
            return "rising"
        if latest < (1 - _TREND_THRESHOLD) * before:
            return "falling"
        return "steady"


@dataclass(frozen=True)
class SharedError:
    """One error that the waiting letters of several groups have, such as one outage in two saga types."""

    sizes: dict[str, int]
    """Each group's number of letters by its id, the largest first."""
    examples: list[DeadLetter]
    """Each group's oldest letter."""

    @property
    def id(self) -> str:
        """What names all its groups, wherever a group's id is taken."""
        return ",".join(sorted(self.sizes))

    @property
    def count(self) -> int:
        return sum(self.sizes.values())


@dataclass(frozen=True)
class Triage:
    """How many of some waiting letters each person has claimed, and how many are snoozed."""

    letters: int
    claims: list[tuple[str, int]]
    """Names and counts, the largest first."""
    snoozed: int

    @property
    def sole_holder(self) -> str:
        """The person who has claimed every one of them, or ''."""
        return next((name for name, count in self.claims if count >= self.letters), "")


def letter_groups(limit: int, skip: int = 0, *, saga_type: str = "", group: str = "") -> list[LetterGroup]:
    """List the groups, the largest first."""
    sizes = dict(_group_sizes(saga_type, group).order_by("-size", "label")[skip : skip + limit])
    spans = letter_rows.group_spans(sizes.keys())
    examples = DeadLetter.objects.in_bulk([span.oldest_letter_id for span in spans.values()])

    since = clock.now() - SLOT * SLOTS
    recent_groups = [group_id for group_id, span in spans.items() if span.last_attempt_at > since]
    arrivals = {group_id: [0] * SLOTS for group_id in sizes}
    for group_id, index, count in letter_rows.count_arrivals(recent_groups, since, SLOT):
        arrivals[group_id][min(index, SLOTS - 1)] += count

    groups = []
    for group_id, size in sizes.items():
        # A group may have been closed between these queries.
        span = spans.get(group_id)
        example = examples.get(span.oldest_letter_id) if span else None
        if span and example:
            groups.append(
                LetterGroup(group_id, int(size), example.first_at, span.last_attempt_at, example, arrivals[group_id])
            )
    return groups


def shared_errors() -> dict[str, SharedError]:
    """Find the errors that several of the largest groups have, and give each under every one of its groups' ids.

    Errors that are absent or withheld are not known to be the same.
    """
    sizes = dict(_group_sizes().order_by("-size", "label")[:MAX_GROUPS])
    spans = letter_rows.group_spans(sizes.keys())
    oldest = DeadLetter.objects.in_bulk([span.oldest_letter_id for span in spans.values()])
    by_cause: dict[str, dict[str, DeadLetter]] = defaultdict(dict)
    for group_id in sizes:
        example = oldest.get(spans[group_id].oldest_letter_id) if group_id in spans else None
        if example and example.cause and not is_withheld(example.error):
            by_cause[example.cause][group_id] = example
    shared = [
        SharedError({group_id: int(sizes[group_id]) for group_id in examples}, list(examples.values()))
        for examples in by_cause.values()
        if len(examples) > 1
    ]
    return {group_id: error for error in shared for group_id in error.sizes}


def triage_of(selections: Sequence[dict[str, int]]) -> list[Triage]:
    """Count the claims and snoozes of each selection, which gives the sizes of its groups by their ids."""
    is_snoozed = Q(snoozed_until__gt=clock.now())
    letters = LetterFilter(WAITING).rows().filter(group__in={group for sizes in selections for group in sizes})
    touched = letters.filter(CLAIMED | is_snoozed).values_list("group", "claimed_by")
    rows = list(touched.annotate(letters=Count("id"), snoozed=Count("id", filter=is_snoozed)).order_by("claimed_by"))
    triages = []
    for sizes in selections:
        claims: Counter[str] = Counter()
        snoozed = 0
        for group, name, count, snoozed_count in rows:
            if group in sizes:
                claims.update({name: count} if name else {})
                snoozed += snoozed_count
        triages.append(Triage(sum(sizes.values()), claims.most_common(), snoozed))
    return triages


def waiting_totals() -> tuple[int, int]:
    """Count the letters that are not closed, and their groups."""
    totals = _group_sizes().aggregate(letters=Sum("size"), groups=Count("*"))
    return int(totals["letters"] or 0), totals["groups"]


def _group_sizes(saga_type: str = "", group: str = "") -> QuerySet[Any, tuple[str, int]]:
    """Select each group's id and size from the stored counters, so that no letter is read."""
    counters = StoredCounter.objects.filter(name=WAITING_LETTERS, value__gt=0)
    if saga_type:
        counters = counters.filter(subject=saga_type)
    if group:
        counters = counters.filter(label__in=split_groups(group))
    return counters.values_list("label").annotate(size=Sum("value"))
