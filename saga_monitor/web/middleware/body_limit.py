"""Refuses a request that is too large before Django spools it to disk."""

import json
from collections.abc import Awaitable, Callable
from typing import Any

from saga_monitor.domain.values import MAX_VALUE_BYTES

MAX_BODY_BYTES = 1024 * 1024
# An edit holds a whole value, which a form may spell with three characters for each byte.
MAX_EDIT_BYTES = 3 * MAX_VALUE_BYTES + MAX_BODY_BYTES
_EDIT_SUFFIX = "/edit"

Message = dict[str, Any]


class BodyLimit:
    def __init__(self, application: Callable[..., Awaitable[None]]) -> None:
        self._application = application

    async def __call__(
        self, scope: Message, receive: Callable[[], Awaitable[Message]], send: Callable[[Message], Awaitable[None]]
    ) -> None:
        is_edit = scope["path"].endswith(_EDIT_SUFFIX) and "/dead-letters/" in scope["path"]
        limit = MAX_EDIT_BYTES if is_edit else MAX_BODY_BYTES
        declared = dict(scope["headers"]).get(b"content-length", b"0")
        if not declared.isdigit() or int(declared) > limit:
            return await _refuse(send, limit)
        received = 0

        async def counted() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received <= limit:
                return message
            await _refuse(send, limit)
            return {"type": "http.disconnect"}

        return await self._application(scope, counted, send)


async def _refuse(send: Callable[[Message], Awaitable[None]], limit: int) -> None:
    detail = f"The request's body is larger than the limit of {limit >> 20} MB."
    body = json.dumps({"type": "about:blank", "title": "Content Too Large", "status": 413, "detail": detail}).encode()
    headers = [(b"content-type", b"application/problem+json"), (b"content-length", b"%d" % len(body))]
    await send({"type": "http.response.start", "status": 413, "headers": headers})
    await send({"type": "http.response.body", "body": body})
