"""How a service gives up on a message without losing it."""

from participants.chassis.messages import Message

WRAPPED_TOPIC = "saga.dlq"
INLINE_TOPIC = "saga.compensation.failed"


def wrapped(message: Message, error: str) -> Message:
    body = {**message.ids, "original_topic": message.topic, "payload": message.body, "error": error}
    # A CloudEvent says what it is in its headers, so the letter keeps them.
    headers = {name: value for name, value in message.headers.items() if name.startswith("ce_")}
    return Message(WRAPPED_TOPIC, message.key, body, headers)


def inline(message: Message, error: str) -> Message:
    body = {**message.body, "compensation_error": error, "requires_manual_intervention": True}
    return Message(INLINE_TOPIC, message.saga_id, body)


def unreadable(topic: str, key: str, value: bytes, error: str) -> Message:
    payload = value.decode(errors="backslashreplace")
    return Message(WRAPPED_TOPIC, key, {"original_topic": topic, "payload": payload, "error": error})
