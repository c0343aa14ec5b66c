"""Refuses a request that is too large, before Django spools it to disk."""

import json

from saga_monitor.domain.values import MAX_VALUE_BYTES
from saga_monitor.web.middleware.edge import Application, Message, Receive, Scope, Send

_MEGABYTE = 1024 * 1024
# This leaves room for the longest list of letter ids that a request may give.
MAX_BODY_BYTES = _MEGABYTE
# An edit holds a whole value, which a form may spell with three characters for each byte.
MAX_EDIT_BYTES = 3 * MAX_VALUE_BYTES + MAX_BODY_BYTES


class BodyLimit:
    """Answers 413 to a body that is over its route's limit, whether it declares its length or is sent in chunks."""

    def __init__(self, application: Application) -> None:
        self._application = application

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_edit = scope["path"].endswith("/edit") and "/dead-letters/" in scope["path"]
        limit = MAX_EDIT_BYTES if is_edit else MAX_BODY_BYTES
        declared_length = dict(scope["headers"]).get(b"content-length", b"0")
        if not declared_length.isdigit() or int(declared_length) > limit:
            return await _refuse(send, limit)
        received_bytes = 0

        async def receive_within_limit() -> Message:
            nonlocal received_bytes
            message = await receive()
            received_bytes += len(message.get("body", b""))
            if received_bytes <= limit:
                return message
            await _refuse(send, limit)
            # Django drops a request whose client has gone, and sends no answer of its own.
            return {"type": "http.disconnect"}

        return await self._application(scope, receive_within_limit, send)


async def _refuse(send: Send, limit: int) -> None:
    detail = f"The request's body is larger than the limit of {limit // _MEGABYTE} MB."
    body = json.dumps({"type": "about:blank", "title": "Content Too Large", "status": 413, "detail": detail}).encode()
    headers = [(b"content-type", b"application/problem+json"), (b"content-length", b"%d" % len(body))]
    await send({"type": "http.response.start", "status": 413, "headers": headers})
    await send({"type": "http.response.body", "body": body})
