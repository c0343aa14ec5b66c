"""Decides when to ask every group of the cluster for its offsets, and not only those known to read our topics."""

from collections.abc import Collection, Mapping

from saga_monitor.domain.times import SECOND, Micros

_USUAL_INTERVAL = 30 * SECOND
_SHORTEST_INTERVAL = 4 * SECOND
# On a cluster with hundreds of groups a pass is slow. The pause is then this many times as long as the last pass.
_USUAL_PAUSE_FACTOR = 30
_SHORTEST_PAUSE_FACTOR = 5
# A group shows that it reads a topic only with its first commit, some seconds after it has joined or got a record.
_FIRST_COMMIT_WAIT = 15 * SECOND


class PassSchedule:
    """Keeps track of the pass that is under way, and of when the next one is due."""

    def __init__(self) -> None:
        self.began_at: Micros = 0
        """When the latest pass began."""
        self._remaining: set[str] | None = None
        """The groups that have yet to answer. None between passes."""
        self._duration: Micros = 0
        self._topics: frozenset[str] = frozenset()
        self._hurry_until: Micros = 0
        self._last_listing: Mapping[str, bool | None] = {}
        self._changed_at: dict[str, Micros] = {}

    def hurry(self, now: Micros) -> None:
        """Have passes follow each other closely for a while, because something has happened that needs them."""
        self._hurry_until = now + _FIRST_COMMIT_WAIT

    def note_listing(self, has_members: Mapping[str, bool | None], now: Micros) -> None:
        """Notice the groups that are new, or that have gained or lost their members."""
        changed = {name for name, _ in has_members.items() - self._last_listing.items()}
        self._changed_at = {name: at for name, at in self._changed_at.items() if now - at < _FIRST_COMMIT_WAIT}
        # In the first listing every group is new, and the first pass asks them all.
        if changed and self.began_at:
            self._changed_at |= dict.fromkeys(changed, now)
            self.hurry(now)
        self._last_listing = has_members or self._last_listing

    def begin_if_due(self, groups: Collection[str], topics: Collection[str], now: Micros, *, at_once: bool) -> None:
        """Begin a pass over these groups, unless one is under way or it is too soon. A new topic needs a new pass."""
        if now < self._hurry_until:
            interval = max(_SHORTEST_INTERVAL, _SHORTEST_PAUSE_FACTOR * self._duration)
        else:
            interval = max(_USUAL_INTERVAL, _USUAL_PAUSE_FACTOR * self._duration)
        is_due = self._remaining is None and (at_once or now - self.began_at >= interval)
        has_new_topic = not self._topics.issuperset(topics)
        self._topics = frozenset(topics)
        if is_due or has_new_topic:
            self.began_at = now
            self._remaining = set(groups)

    @property
    def is_under_way(self) -> bool:
        return self._remaining is not None

    def groups_to_ask(self) -> set[str]:
        """Name the groups that the pass still needs, and those that have changed lately."""
        return {*(self._remaining or ()), *self._changed_at}

    def abandon(self, now: Micros) -> None:
        """Count a pass as made at this time, because Kafka cannot be asked, and have the next one begin when it can."""
        self.began_at = now
        self._remaining = set()
        self._topics = frozenset()

    def is_completed_by(self, asked_at: Mapping[str, Micros]) -> bool:
        """Whether the pass needs no more than the answers of these groups, each asked at that time."""
        return self._remaining is not None and not self._remaining_after(asked_at)

    def note_answers(self, asked_at: Mapping[str, Micros], now: Micros) -> None:
        """Count these groups as asked, once their answers are stored. That may end the pass."""
        if self._remaining is not None:
            self._remaining = self._remaining_after(asked_at) or None
            self._duration = now - self.began_at

    def _remaining_after(self, asked_at: Mapping[str, Micros]) -> set[str]:
        return {name for name in self._remaining or () if asked_at.get(name, 0) < self.began_at}
