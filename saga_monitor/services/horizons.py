"""How far the topics have been read. No saga is judged, and nothing is sent, by a later time than that."""

from collections.abc import Iterable

from saga_monitor.domain.times import Micros
from saga_monitor.services.definitions import InForce
from saga_monitor.store import bulk
from saga_monitor.store.models import Rebuild, Topic


def types_being_rebuilt() -> list[str]:
    # Every page and every sweep asks, and the ORM takes longer over a query than the store does.
    if not bulk.exists(Rebuild, "rematch"):
        return []
    return [name for rebuild in Rebuild.objects.filter(rematch=True) for name in rebuild.types]


class Horizons:
    """Make it before the transaction that relies on it, which then sees every record up to these times."""

    def __init__(self, in_force: InForce) -> None:
        self._definitions = in_force.catalog.definitions
        self._read_to: dict[str, Micros] = dict(bulk.select(Topic, ("name", "read_to"), "true"))
        self._rebuilding = types_being_rebuilt()

    def of_type(self, saga_type: str) -> Micros:
        """Zero for a type that is not followed, or whose sagas are being rebuilt."""
        if saga_type in self._rebuilding or saga_type not in self._definitions:
            return 0
        return self.of_topics(self._definitions[saga_type].topics)

    def of_topics(self, topics: Iterable[str]) -> Micros:
        return min((self._read_to.get(topic, 0) for topic in topics), default=0)

    def of_letter(self, saga_type: str, source_topic: str) -> Micros:
        return self.of_type(saga_type) if saga_type in self._definitions else self.of_topics([source_topic])
