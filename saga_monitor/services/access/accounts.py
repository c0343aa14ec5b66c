"""People's accounts, API tokens and one-time sign-in links. Every change is audited."""

import hashlib
import secrets
from collections.abc import Iterator
from contextlib import contextmanager

from django.conf import settings
from django.contrib.auth.hashers import UNUSABLE_PASSWORD_PREFIX, make_password
from django.contrib.auth.password_validation import validate_password
from django.core.exceptions import ValidationError
from django.db import IntegrityError

from saga_monitor.domain.roles import Role
from saga_monitor.domain.times import DAY
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.errors import ConflictError, InvalidError, NotFoundError
from saga_monitor.store import clock
from saga_monitor.store.models import Account, SignInLink, Token
from saga_monitor.store.transactions import write_transaction

FIRST_ADMIN = "admin"
COMMAND_LINE = Actor("command line", Role.ADMIN)
_LINK_LIFE = DAY
_LONGEST_NAME = 150


def create_token(name: str, role: str, by: Actor = COMMAND_LINE) -> str:
    """The secret, which cannot be had again."""
    secret = f"sm_{secrets.token_urlsafe(32)}"
    token = Token(name=_name(name), role=_role(role), digest=_digest(secret), created_at=clock.now())
    try:
        with write_transaction():
            token.save()
            audit.record(by, "create_token", f"tokens/{token.name}", role=role)
    except IntegrityError:
        raise ConflictError(f"A token named {name!r} exists already. Revoke it, or choose another name.") from None
    return secret


def revoke_token(name: str, by: Actor = COMMAND_LINE) -> None:
    with write_transaction():
        if not Token.objects.filter(name=name).delete()[0]:
            raise NotFoundError(f"No token is named {name!r}.")
        audit.record(by, "revoke_token", f"tokens/{name}")


def token_actor(secret: str) -> Actor | None:
    token = Token.objects.filter(digest=_digest(secret)).first()
    return Actor(token.name, Role(token.role)) if token else None


def create_account(
    name: str, role: str, password: str | None, by: Actor = COMMAND_LINE, identity: str | None = None
) -> Account:
    account = Account(name=_name(name), role=_role(role), password=_hashed(password), identity=identity)
    try:
        with write_transaction():
            account.save()
            audit.record(by, "create_account", f"accounts/{account.name}", role=role)
    except IntegrityError:
        raise ConflictError(f"An account named {name!r} exists already.") from None
    return account


def set_password(name: str, password: str, by: Actor = COMMAND_LINE) -> Account:
    """It ends the account's sessions."""
    hashed = _hashed(password)
    with _changing(name, by, "set_password") as account:
        if account.identity:
            # It would still work after the provider had locked the person out.
            raise ConflictError(f"{name} signs in through single sign-on, and can have no password here.")
        account.password = hashed
    return account


def set_role(name: str, role: str, by: Actor = COMMAND_LINE) -> None:
    _refuse_own(name, by)
    with _changing(name, by, "set_role", role=_role(role)) as account:
        if account.identity:
            raise ConflictError(f"{name} signs in through single sign-on, where groups decide the role.")
        account.role = role


def set_active(name: str, active: bool, by: Actor = COMMAND_LINE) -> None:
    _refuse_own(name, by)
    with _changing(name, by, "enable_account" if active else "disable_account") as account:
        account.is_active = active


def remove_account(name: str, by: Actor = COMMAND_LINE) -> None:
    """Its entries in the audit log stay."""
    _refuse_own(name, by)
    with write_transaction():
        find_account(name).delete()
        audit.record(by, "remove_account", f"accounts/{name}")


def find_account(name: str) -> Account:
    if account := Account.objects.filter(name=name).first():
        return account
    raise NotFoundError(f"No account is named {name!r}.")


def new_password() -> str:
    return secrets.token_urlsafe(15)


def anyone_has_a_password() -> bool:
    return Account.objects.filter(is_active=True).exclude(password__startswith=UNUSABLE_PASSWORD_PREFIX).exists()


def needs_sign_in_link() -> bool:
    """Whether there is no other way in."""
    return not settings.SINGLE_SIGN_ON.is_on and not anyone_has_a_password()


def create_sign_in_link() -> str:
    """The secret of a link that signs its holder in as the first admin, once. Earlier links stop working."""
    secret = secrets.token_urlsafe(32)
    with write_transaction():
        SignInLink.objects.all().delete()
        SignInLink.objects.create(digest=_digest(secret), expires_at=clock.now() + _LINK_LIFE)
    return secret


def redeem_sign_in_link(secret: str) -> Account | None:
    admin = Actor(FIRST_ADMIN, Role.ADMIN)
    with write_transaction():
        if not SignInLink.objects.filter(digest=_digest(secret), expires_at__gt=clock.now()).delete()[0]:
            return None
        account = Account.objects.filter(name=admin.name).first() or create_account(admin.name, admin.role, None, admin)
        if not account.is_active or settings.SINGLE_SIGN_ON.is_on:
            return None
        audit.record(Actor(account.name, Role(account.role)), "sign_in_by_link", f"accounts/{account.name}")
    return account


@contextmanager
def _changing(name: str, by: Actor, action: str, **details: str) -> Iterator[Account]:
    with write_transaction():
        account = Account.objects.select_for_update().filter(name=name).first() or find_account(name)
        yield account
        account.save()
        audit.record(by, action, f"accounts/{name}", **details)


def _refuse_own(name: str, by: Actor) -> None:
    if name == by.name:
        raise ConflictError("Ask another admin to change your account: this way one admin always remains.")


def _hashed(password: str | None) -> str:
    if password is not None:
        try:
            validate_password(password)
        except ValidationError as error:
            raise InvalidError(" ".join(error.messages)) from None
    return make_password(password)


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode("utf-8", "replace")).hexdigest()


def _name(name: str) -> str:
    if not name.strip() or len(name) > _LONGEST_NAME or not name.isprintable():
        raise InvalidError(f"A name has from 1 to {_LONGEST_NAME} printable characters.")
    if name.strip() == COMMAND_LINE.name:
        raise InvalidError(f"The audit log keeps the name {COMMAND_LINE.name!r} for itself.")
    return name.strip()


def _role(role: str) -> str:
    if role not in list(Role):
        raise InvalidError(f"The role must be one of {', '.join(Role)}.")
    return role
