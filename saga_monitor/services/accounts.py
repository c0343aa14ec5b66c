"""People's accounts, API tokens and one-time sign-in links."""

import hashlib
import secrets

from django.contrib.auth.hashers import UNUSABLE_PASSWORD_PREFIX
from django.db import IntegrityError

from saga_monitor.domain.times import DAY
from saga_monitor.services import audit
from saga_monitor.services.actors import ROLES, Actor
from saga_monitor.services.errors import ConflictError, InvalidError, NotFoundError
from saga_monitor.store import clock
from saga_monitor.store.models import Account, SignInLink, Token
from saga_monitor.store.transactions import writing

FIRST_ADMIN = "admin"
_LINK_LIFE = DAY
_LONGEST_NAME = 150


def create_token(name: str, role: str) -> str:
    """The secret, which cannot be had again."""
    secret = f"sm_{secrets.token_urlsafe(32)}"
    try:
        with writing():
            Token.objects.create(name=_name(name), role=_role(role), digest=_digest(secret), created_at=clock.now())
    except IntegrityError:
        raise ConflictError(f"A token named {name!r} exists already. Revoke it, or choose another name.") from None
    return secret


def revoke_token(name: str) -> None:
    if not Token.objects.filter(name=name).delete()[0]:
        raise NotFoundError(f"No token is named {name!r}.")


def token_actor(secret: str) -> Actor | None:
    token = Token.objects.filter(digest=_digest(secret)).first()
    return Actor(token.name, token.role) if token else None


def create_account(name: str, role: str, password: str | None) -> Account:
    account = Account(name=_name(name), role=_role(role))
    account.set_password(password)
    try:
        with writing():
            account.save()
    except IntegrityError:
        raise ConflictError(f"An account named {name!r} exists already.") from None
    return account


def anyone_has_a_password() -> bool:
    return Account.objects.filter(is_active=True).exclude(password__startswith=UNUSABLE_PASSWORD_PREFIX).exists()


def create_sign_in_link() -> str:
    """The secret of a link that signs its holder in as the first admin, once. Earlier links stop working."""
    secret = secrets.token_urlsafe(32)
    with writing():
        SignInLink.objects.all().delete()
        SignInLink.objects.create(digest=_digest(secret), expires_at=clock.now() + _LINK_LIFE)
    return secret


def redeem_sign_in_link(secret: str) -> Account | None:
    with writing():
        if not SignInLink.objects.filter(digest=_digest(secret), expires_at__gt=clock.now()).delete()[0]:
            return None
        account = Account.objects.filter(name=FIRST_ADMIN).first() or create_account(FIRST_ADMIN, "admin", None)
        audit.record(Actor(account.name, account.role), "sign_in_by_link", f"accounts/{account.name}")
    return account


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode("utf-8", "replace")).hexdigest()


def _name(name: str) -> str:
    if not name.strip() or len(name) > _LONGEST_NAME or not name.isprintable():
        raise InvalidError(f"A name has from 1 to {_LONGEST_NAME} printable characters.")
    return name.strip()


def _role(role: str) -> str:
    if role not in ROLES:
        raise InvalidError(f"The role must be one of {', '.join(ROLES)}.")
    return role
