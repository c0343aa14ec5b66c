"""Finds out who is behind a request or a socket."""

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


def actor_of(request: HttpRequest) -> Actor:
    """Return the holder of the request's API token or the person who is signed in, or raise `ForbiddenError`."""
    actor = getattr(request, "auth", None) or account_actor(request.user)
    if not isinstance(actor, Actor):
        raise ForbiddenError("Sign in first.")
    return actor


def account_actor(user: object) -> Actor | None:
    """Return the actor for a session's user, or None if that user is anonymous or disabled."""
    return Actor(user.name, Role(user.role)) if isinstance(user, Account) and user.is_active else None


def bearer_token(authorization: str) -> str | None:
    """Return the token in an `Authorization` header, or None if the header has another scheme."""
    scheme, _, token = authorization.partition(" ")
    return token.strip() if scheme.lower() == "bearer" else None


async def socket_actor(scope: Mapping[str, Any]) -> Actor | None:
    """Return the actor behind a socket's token or session, or None if there is none.

    Each call reads the store. Call it again now and then, since a token or a session may be ended.
    """
    authorization = dict(scope["headers"]).get(b"authorization", b"").decode("latin-1")
    token = bearer_token(authorization)
    if token is not None:
        return await database_sync_to_async(token_actor)(token)
    # A session object keeps what it has loaded, so a new one is needed to see the store as it is now.
    session = scope["session"]
    fresh_scope: Any = {"session": session.__class__(session.session_key)}
    return account_actor(await get_user(fresh_scope))
