"""Gets a batch into the store whatever it holds: in halves if it keeps failing, and without a record that must fail."""

from collections import deque

from saga_monitor.services.ingest.batch import Batch
from saga_monitor.services.ingest.batch_write import PositionLostError, store_batch
from saga_monitor.services.ingest.set_aside import may_be_fault_of_record, set_aside

# A single record is set aside once it has failed this often in a row by what may be its own fault.
_TRIES_OF_RECORD = 3
# After this many other failures a batch is halved, in case it is too slow for some timeout. That harms nothing.
_TRIES_OF_BATCH = 3


class PendingBatch:
    """Holds the parts of a batch that are still to be stored, in the order in which they must be."""

    def __init__(self, batch: Batch) -> None:
        self._parts = deque([batch])
        self._faults = 0
        self._other_failures = 0

    @property
    def is_stored(self) -> bool:
        return not self._parts

    def advance(self) -> None:
        """Store, halve or set aside the next part. It raises any error that is no record's fault: call it again."""
        part = self._parts[0]
        try:
            store_batch(part)
        except PositionLostError:
            raise
        except Exception as error:
            if not (part.records and may_be_fault_of_record(error)):
                self._note_other_failure(part)
                raise
            self._note_fault(part, error)
        else:
            self._replace_next()

    def _note_fault(self, part: Batch, error: Exception) -> None:
        self._faults += 1
        if part.records > 1:
            self._replace_next(*part.halves())
        elif self._faults >= _TRIES_OF_RECORD:
            set_aside(part, error)
            self._replace_next()

    def _note_other_failure(self, part: Batch) -> None:
        self._faults = 0
        self._other_failures += 1
        if self._other_failures >= _TRIES_OF_BATCH and part.records > 1:
            self._replace_next(*part.halves())

    def _replace_next(self, *parts: Batch) -> None:
        self._parts.popleft()
        self._parts.extendleft(reversed(parts))
        self._faults = self._other_failures = 0
