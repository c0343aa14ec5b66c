"""Every change of a dead letter's status. Call these on a letter that the unit of work has locked; it saves them.

A status has two sources. `DeadLetter.traffic` is what the saga's records say, and `DeadLetter.mark` is what the last
action did. They are stored apart so that a rebuild can work out the first again without losing the second.
`domain.letters.letter_status` joins them.
"""

from saga_monitor.domain.letters import letter_status
from saga_monitor.domain.states import Answer, LetterStatus
from saga_monitor.domain.times import Micros
from saga_monitor.store.models import DeadLetter, OutboxMessage


def follow_records(letter: DeadLetter, from_records: str, now: Micros, answer: Answer | None = None) -> None:
    """Take in what the saga's records say: the step's answer makes the letter `recovered`."""
    letter.traffic = from_records
    letter.answer = answer or ""
    refresh_status(letter, now)


def refresh_status(letter: DeadLetter, now: Micros) -> None:
    """Work out the status again. A letter that has gained an attempt since its last action is `open` again."""
    status = letter_status(letter.traffic, letter.attempts, letter.mark, letter.marked_attempts)
    was_sent = status == LetterStatus.RETRYING and letter.marked_attempts is not None
    if was_sent and letter.status == LetterStatus.RECOVERED:
        # What was taken for its answer is none after all, and nothing would end the wait for another.
        status = letter.mark = LetterStatus.UNCONFIRMED
    if status != letter.status:
        letter.status = status
        letter.changed_at = now
    if status != LetterStatus.RETRYING:
        letter.answer_due_at = None


def retry_queued(letter: DeadLetter, now: Micros) -> None:
    """Make the letter `retrying`. A new attempt does not undo that, since it cannot come from a retry not yet sent."""
    _mark(letter, LetterStatus.RETRYING, now, until_attempts=None)


def retry_sending(letter: DeadLetter, now: Micros) -> None:
    """Note that the retry is about to go. From here on, a new attempt means that it failed."""
    _mark(letter, LetterStatus.RETRYING, now, until_attempts=letter.attempts)


def retry_delivered(letter: DeadLetter, answer_timeout: Micros | None, now: Micros) -> None:
    """Start waiting for the step's answer. With no answer to wait for, the letter is `unconfirmed` at once."""
    letter.send_problem = ""
    if letter.mark != LetterStatus.RETRYING:
        return
    if answer_timeout is None:
        letter.mark = LetterStatus.UNCONFIRMED
    else:
        letter.answer_due_at = now + answer_timeout
    refresh_status(letter, now)


def retry_not_sent(letter: DeadLetter, message: OutboxMessage, problem: str, now: Micros) -> None:
    """Give the letter back the status that it had before this retry was requested."""
    letter.send_problem = problem
    if letter.mark == LetterStatus.RETRYING:
        _mark(letter, message.earlier_mark, now, until_attempts=message.earlier_attempts)


def retry_in_doubt(letter: DeadLetter, problem: str, now: Micros) -> None:
    """Make the letter `unconfirmed`, because Kafka may or may not have its retry."""
    letter.send_problem = problem
    if letter.mark == LetterStatus.RETRYING:
        _mark(letter, LetterStatus.UNCONFIRMED, now, until_attempts=letter.marked_attempts)


def retry_timed_out(letter: DeadLetter, now: Micros) -> None:
    """Make the letter `unconfirmed`, because its step did not answer the retry in time."""
    _mark(letter, LetterStatus.UNCONFIRMED, now, until_attempts=letter.attempts)


def poison(letter: DeadLetter, now: Micros) -> None:
    """Make the letter `poisoned`, because its automatic retries are used up."""
    _mark(letter, LetterStatus.POISONED, now, until_attempts=letter.attempts)


def resolve(letter: DeadLetter, now: Micros) -> None:
    """Make the letter `resolved`, on an operator's word. It keeps the time of a resolution that has lapsed."""
    _mark(letter, LetterStatus.RESOLVED, now, until_attempts=letter.attempts)
    letter.resolved_at = letter.resolved_at or now


def reopen(letter: DeadLetter, now: Micros, *, retry_in_kafka: bool) -> None:
    """Undo a resolution. The letter is `unconfirmed` if an earlier retry may yet be handled, and otherwise `open`."""
    letter.resolved_at = None
    if letter.status == LetterStatus.RESOLVED:
        _mark(letter, LetterStatus.UNCONFIRMED if retry_in_kafka else "", now, until_attempts=letter.attempts)


def current_mark(letter: DeadLetter) -> str:
    """Give the mark that decides the letter's status, or '' where the records decide it."""
    return letter.mark if letter.mark == letter.status else ""


def _mark(letter: DeadLetter, mark: str, now: Micros, *, until_attempts: int | None) -> None:
    """Record an action's status. It lapses once the letter has more attempts than `until_attempts`."""
    letter.mark = mark
    letter.marked_attempts = until_attempts
    letter.answer_due_at = None
    refresh_status(letter, now)
