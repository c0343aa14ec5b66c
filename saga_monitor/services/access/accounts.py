"""Manages people's accounts, API tokens and one-time sign-in links. Every change is audited."""

import hashlib
import secrets
from collections.abc import Iterator
from contextlib import contextmanager

from django.conf import settings
from django.contrib.auth.hashers import UNUSABLE_PASSWORD_PREFIX, make_password
from django.contrib.auth.password_validation import validate_password
from django.core.exceptions import ValidationError
from django.db import IntegrityError

from saga_monitor.domain.roles import ActorKind, Role
from saga_monitor.domain.times import DAY
from saga_monitor.services import audit
from saga_monitor.services.actors import Actor
from saga_monitor.services.errors import ConflictError, InvalidError, NotFoundError
from saga_monitor.store import clock
from saga_monitor.store.models import Account, SignInLink, Token
from saga_monitor.store.transactions import write_transaction

FIRST_ADMIN = "admin"
"""The name of the account that the one-time link signs in to."""
COMMAND_LINE = Actor("command line", Role.ADMIN, ActorKind.SYSTEM)
"""The actor that the audit log names for a change that a command makes."""

# The link is printed in a log, where others may come upon it later.
_LINK_LIFETIME = DAY
# Django's own limit for a user's name.
_MAX_NAME_LENGTH = 150
# With 256 random bits a secret cannot be guessed, so a fast hash of it is safe to store.
_SECRET_BYTES = 32
# These make 20 characters, which a person can still copy.
_GENERATED_PASSWORD_BYTES = 15


def create_token(name: str, role: str, by: Actor = COMMAND_LINE) -> str:
    """Create an API token and return its secret. Only a digest is stored, so the secret cannot be had again."""
    secret = f"sm_{secrets.token_urlsafe(_SECRET_BYTES)}"
    token = Token(name=_valid_name(name), role=_valid_role(role), digest=_digest(secret), created_at=clock.now())
    try:
        with write_transaction():
            token.save()
            audit.record(by, "create_token", f"tokens/{token.name}", role=role)
    except IntegrityError:
        raise ConflictError(f"A token named {name!r} exists already. Revoke it, or choose another name.") from None
    return secret


def revoke_token(name: str, by: Actor = COMMAND_LINE) -> None:
    """Delete an API token. Requests with it are refused from then on."""
    with write_transaction():
        deleted, _ = Token.objects.filter(name=name).delete()
        if not deleted:
            raise NotFoundError(f"No token is named {name!r}.")
        audit.record(by, "revoke_token", f"tokens/{name}")


def token_actor(secret: str) -> Actor | None:
    """Return the actor whose API token has this secret, if there is one."""
    token = Token.objects.filter(digest=_digest(secret)).first()
    return Actor(token.name, Role(token.role), ActorKind.TOKEN) if token else None


def create_account(
    name: str, role: str, password: str | None, by: Actor = COMMAND_LINE, identity: str | None = None
) -> Account:
    """Create an account. With no password it cannot sign in by one. `identity` ties it to single sign-on."""
    account = Account(
        name=_valid_name(name), role=_valid_role(role), password=_hash_password(password), identity=identity
    )
    try:
        with write_transaction():
            account.save()
            audit.record(by, "create_account", f"accounts/{account.name}", role=role)
    except IntegrityError:
        raise ConflictError(f"An account named {name!r} exists already.") from None
    return account


def set_password(name: str, password: str, by: Actor = COMMAND_LINE) -> Account:
    """Change an account's password, which ends its sessions."""
    hashed = _hash_password(password)
    with _editing_account(name, by, "set_password") as account:
        if account.identity:
            # A password would still work after the provider had locked the person out.
            raise ConflictError(f"{name} signs in through single sign-on, and can have no password here.")
        account.password = hashed
    return account


def set_role(name: str, role: str, by: Actor = COMMAND_LINE) -> None:
    """Change the role of another person's account, unless single sign-on decides it."""
    _refuse_own_account(name, by)
    with _editing_account(name, by, "set_role", role=_valid_role(role)) as account:
        if account.identity:
            raise ConflictError(f"{name} signs in through single sign-on, where groups decide the role.")
        account.role = role


def set_active(name: str, active: bool, by: Actor = COMMAND_LINE) -> None:
    """Enable or disable another person's account."""
    _refuse_own_account(name, by)
    with _editing_account(name, by, "enable_account" if active else "disable_account") as account:
        account.is_active = active


def remove_account(name: str, by: Actor = COMMAND_LINE) -> None:
    """Delete another person's account. Its entries in the audit log stay."""
    _refuse_own_account(name, by)
    with write_transaction():
        find_account(name).delete()
        audit.record(by, "remove_account", f"accounts/{name}")


def find_account(name: str) -> Account:
    """Return the account with this name, or raise `NotFoundError`."""
    account = Account.objects.filter(name=name).first()
    if account is None:
        raise NotFoundError(f"No account is named {name!r}.")
    return account


def new_password() -> str:
    """Generate a random password."""
    return secrets.token_urlsafe(_GENERATED_PASSWORD_BYTES)


def anyone_has_a_password() -> bool:
    """Return whether any enabled account can sign in with a password."""
    return Account.objects.filter(is_active=True).exclude(password__startswith=UNUSABLE_PASSWORD_PREFIX).exists()


def needs_sign_in_link() -> bool:
    """Return whether a one-time link is the only way to sign in."""
    return not settings.SINGLE_SIGN_ON.is_on and not anyone_has_a_password()


def create_sign_in_link() -> str:
    """Create a link that signs its holder in as the first admin, once, and return its secret.

    Earlier links stop working.
    """
    secret = secrets.token_urlsafe(_SECRET_BYTES)
    with write_transaction():
        SignInLink.objects.all().delete()
        SignInLink.objects.create(digest=_digest(secret), expires_at=clock.now() + _LINK_LIFETIME)
    return secret


def redeem_sign_in_link(secret: str) -> Account | None:
    """Use up a one-time link, and return the first admin's account, which is created if it does not exist.

    Return None if the link is unknown or out of date, the account is disabled, or single sign-on is on.
    """
    with write_transaction():
        deleted, _ = SignInLink.objects.filter(digest=_digest(secret), expires_at__gt=clock.now()).delete()
        if not deleted:
            return None
        account = Account.objects.filter(name=FIRST_ADMIN).first()
        if account is None:
            account = create_account(FIRST_ADMIN, Role.ADMIN, password=None, by=Actor(FIRST_ADMIN, Role.ADMIN))
        if not account.is_active or settings.SINGLE_SIGN_ON.is_on:
            return None
        audit.record(Actor(account.name, Role(account.role)), "sign_in_by_link", f"accounts/{account.name}")
    return account


@contextmanager
def _editing_account(name: str, by: Actor, action: str, **details: str) -> Iterator[Account]:
    """Lock an account for the caller to change, then save it and write the audit entry in the same transaction."""
    with write_transaction():
        account = Account.objects.select_for_update().filter(name=name).first() or find_account(name)
        yield account
        account.save()
        audit.record(by, action, f"accounts/{name}", **details)


def _refuse_own_account(name: str, by: Actor) -> None:
    if name == by.name:
        raise ConflictError("Ask another admin to change your account: this way one admin always remains.")


def _hash_password(password: str | None) -> str:
    """Hash a password, or refuse a weak one. None gives a hash that no password matches."""
    if password is not None:
        try:
            validate_password(password)
        except ValidationError as error:
            raise InvalidError(" ".join(error.messages)) from None
    return make_password(password)


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode("utf-8", "replace")).hexdigest()


def _valid_name(name: str) -> str:
    """Return an account's or a token's name without the space around it, or refuse it."""
    if not name.strip() or len(name) > _MAX_NAME_LENGTH or not name.isprintable():
        raise InvalidError(f"A name has from 1 to {_MAX_NAME_LENGTH} printable characters.")
    if name.strip() == COMMAND_LINE.name:
        raise InvalidError(f"The audit log keeps the name {COMMAND_LINE.name!r} for itself.")
    return name.strip()


def _valid_role(role: str) -> str:
    if role not in list(Role):
        raise InvalidError(f"The role must be one of {', '.join(Role)}.")
    return role
