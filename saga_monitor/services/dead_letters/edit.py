"""An admin's retry with another value, or to another topic. The letter keeps its original."""

from dataclasses import dataclass, replace

from saga_monitor.domain.edits import HiddenValueError, diff_lines, readable, restore_hidden
from saga_monitor.domain.record import Record, UnreadableError
from saga_monitor.domain.roles import Role
from saga_monitor.domain.values import MAX_VALUE_BYTES, parse_json
from saga_monitor.kafka.producer import OutgoingRecord
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.dead_letters.preview import LetterView, Preview
from saga_monitor.services.dead_letters.retry import Force, accept_risks, queue_send, refusal_of, request_risks
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.errors import ConflictError, InvalidError
from saga_monitor.services.outbox.retry_content import NOWHERE
from saga_monitor.services.unit_of_work.letter_locks import LoadedLetter, lock_letter, read_letters_unlocked
from saga_monitor.services.unit_of_work.loaded_saga import all_ids
from saga_monitor.services.unit_of_work.transaction import unit_of_work
from saga_monitor.store.models import AuditEntry, DeadLetter


@dataclass(frozen=True)
class Edit:
    value: str | bytes | None = None
    """None keeps the original's bytes. Text is taken only in place of text."""
    topic: str = ""


def topics_for(definitions: ActiveDefinitions, letter: DeadLetter) -> list[str]:
    """Where its retry may go: its definition's topics, or any definition's if it has no saga."""
    followed = definitions.followed.values()
    own = [each for each in followed if not letter.saga_id or each.name == letter.saga_type]
    topics = {topic for each in own for topic in (*each.topics, *(source.retry_to for source in each.dead_letters))}
    dead_ends = {source.topic for each in followed for source in each.dead_letters}
    return sorted(filter(None, (topics | {letter.original_topic}) - dead_ends))


def editable_text(view: LetterView) -> str | None:
    """None where the value is not text, or where hiding its fields has changed more than them."""
    if not (view.content and view.original and _is_text(view.content.record.value)):
        return None
    record = view.content.record
    return (
        readable(view.original.value)
        if view.original.value == record.value or _is_plain_json(view.definitions, record)
        else None
    )


def preview_edit(actor: Actor, view: LetterView, edit: Edit) -> tuple[Preview, list[str]]:
    """With the diff. Both leave out what is hidden."""
    actor.require(Role.ADMIN)
    outgoing, definitions = _edited(view, edit), view.definitions
    preview = view.preview(outgoing)
    risks = _risks_of_change(definitions, read_letters_unlocked(definitions, [view.letter])[0], outgoing)
    return replace(preview, risks=preview.risks + risks, is_event=preview.is_event or bool(risks)), diff_of(
        view, outgoing
    )


def diff_of(view: LetterView, outgoing: OutgoingRecord) -> list[str]:
    original = view.content.record.value if view.content else None
    lines = diff_lines(*view.shown_values(original, outgoing.value))
    return lines if lines or original == outgoing.value else ["@@ only hidden fields or spacing differ @@"]


def edit_and_retry(actor: Actor, view: LetterView, edit: Edit, reason: str, *, force: Force = False) -> AuditEntry:
    actor.require(Role.ADMIN)
    outgoing = _edited(view, edit)
    with unit_of_work() as uow:
        locked = lock_letter(uow, view.letter.pk)
        if refusal := refusal_of(uow.definitions, locked.letter):
            raise ConflictError(refusal)
        risks = request_risks(locked) + _risks_of_change(uow.definitions, locked, outgoing)
        reason = accept_risks(risks, force, reason)
        edited = bool(view.content and outgoing.value != view.content.record.value)
        details = {"topic": outgoing.topic, "edited": edited, "forced": risks}
        action = audit.record(actor, "edit_and_retry", locked.letter, audit.required_reason(reason), **details)
        send = queue_send(uow, locked.letter, outgoing, action, risks)
        send.as_given = True
        send.save()
    return action


def _edited(view: LetterView, edit: Edit) -> OutgoingRecord:
    if edit.topic and edit.topic not in topics_for(view.definitions, view.letter):
        raise InvalidError(f"topic: must be one of {', '.join(topics_for(view.definitions, view.letter))}.")
    outgoing = view.content.outgoing(edit.topic) if view.content else None
    if not (outgoing and view.original):
        raise ConflictError(NOWHERE)
    if edit.value is None or edit.value == editable_text(view):
        return outgoing
    if isinstance(edit.value, str) and not _is_text(outgoing.value):
        raise InvalidError("The original's value is not text. Give the new bytes as base64, through the API.")
    value = edit.value if isinstance(edit.value, bytes) else edit.value.encode("utf-8", "backslashreplace")
    shown = view.original.value if editable_text(view) is not None else outgoing.value
    try:
        value = restore_hidden(value, shown or b"", outgoing.value or b"")
    except HiddenValueError as error:
        raise InvalidError(str(error)) from None
    if len(value) > MAX_VALUE_BYTES:
        raise InvalidError("The value is larger than the limit of 10 MB.")
    return outgoing._replace(value=value)


def _risks_of_change(definitions: ActiveDefinitions, locked: LoadedLetter, outgoing: OutgoingRecord) -> list[str]:
    """The safety checks are about the letter's own saga and step, so the record must still be about those."""
    saga, hold, letter = locked.saga, locked.blocked_step, locked.letter
    source = definitions.catalog.letter_source(letter.source_topic, letter.saga_type)
    is_usual = source is not None and outgoing.topic == source.retry_to and letter.original_topic
    topic = (letter.original_topic or "") if is_usual else outgoing.topic
    reading = definitions.catalog.read(
        Record(topic, 0, 0, letter.last_at, outgoing.key, outgoing.value, outgoing.headers)
    )
    if not (saga and hold):
        return ["unplaced"] if reading.events and not letter.unplaced else []
    if reading.outcome == "unreadable":
        raise InvalidError(f"The edited record could not be read: {reading.reason}.")
    own = [event for event in reading.events if event.definition.name == saga.row.type]
    if {event.saga_id for event in own} - all_ids(saga.definition, saga.row.external_id):
        raise InvalidError("The edit makes it another saga's record. A retry must keep its saga's id.")
    routes = [route for event in own for route in event.routes if route.signal == hold.signal]
    if hold.signal in ("started", "compensating"):
        routes = [route for route in routes if hold.step in route.steps]
    elif topic != letter.original_topic:
        routes = []
    return [] if routes else ["repurposed"]


def _is_text(value: bytes | None) -> bool:
    try:
        return "\0" not in (value or b"").decode()
    except UnicodeDecodeError:
        return False


def _is_plain_json(definitions: ActiveDefinitions, record: Record) -> bool:
    try:
        return bool(definitions.with_retired.decode(record) == parse_json(record.value or b""))
    except UnreadableError:
        return False
