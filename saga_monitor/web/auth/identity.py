"""Who is behind a request or a socket."""

from collections.abc import Mapping
from typing import Any

from channels.auth import get_user
from channels.db import database_sync_to_async
from django.http import HttpRequest

from saga_monitor.domain.roles import Role
from saga_monitor.services.access.accounts import token_actor
from saga_monitor.services.actors import Actor
from saga_monitor.services.errors import ForbiddenError
from saga_monitor.store.models import Account

SIGNED_OUT = 4401
"""The code with which a socket is closed when its token or session has ended."""


def actor_of(request: HttpRequest) -> Actor:
    """The person who is signed in to a page, or the holder of the API's token."""
    actor = getattr(request, "auth", None) or account_actor(request.user)
    if not isinstance(actor, Actor):
        raise ForbiddenError("Sign in first.")
    return actor


def account_actor(user: object) -> Actor | None:
    return Actor(user.name, Role(user.role)) if isinstance(user, Account) and user.is_active else None


def bearer_token(authorization: str) -> str | None:
    scheme, _, token = authorization.partition(" ")
    return token.strip() if scheme.lower() == "bearer" else None


async def socket_actor(scope: Mapping[str, Any]) -> Actor | None:
    """Reads the store each time: ask again now and then, since a token or a session may be ended."""
    authorization = dict(scope["headers"]).get(b"authorization", b"").decode("latin-1")
    if (token := bearer_token(authorization)) is not None:
        return await database_sync_to_async(token_actor)(token)
    session = scope["session"]
    afresh: Any = {"session": session.__class__(session.session_key)}
    return account_actor(await get_user(afresh))
