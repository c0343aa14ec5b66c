"""Changes a letter's status."""

from saga_monitor.domain.letters import letter_status
from saga_monitor.domain.times import Micros
from saga_monitor.store.models import DeadLetter


def set_mark(letter: DeadLetter, mark: str, now: Micros, *, lapses: bool = True) -> None:
    """Give a letter an action's status. Unless it `lapses`, another attempt does not open it again."""
    letter.mark, letter.marked_attempts, letter.answer_due_at = mark, letter.attempts if lapses else None, None
    refresh_status(letter, now)


def refresh_status(letter: DeadLetter, now: Micros) -> None:
    status = letter_status(letter.traffic, letter.attempts, letter.mark, letter.marked_attempts)
    if status != letter.status:
        letter.status, letter.changed_at = status, now
    if status != "retrying":
        letter.answer_due_at = None


def follow_records(letter: DeadLetter, from_records: str, now: Micros) -> None:
    letter.traffic = from_records
    refresh_status(letter, now)
