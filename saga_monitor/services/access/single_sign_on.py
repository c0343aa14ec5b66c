"""Accounts of people whom an OIDC provider or a proxy vouches for. Their groups decide their role."""

from collections.abc import Iterable

from django.conf import settings

from saga_monitor.domain.roles import Role
from saga_monitor.services import audit
from saga_monitor.services.access import accounts
from saga_monitor.services.actors import Actor
from saga_monitor.services.errors import ConflictError, ForbiddenError
from saga_monitor.store.models import Account
from saga_monitor.store.transactions import write_transaction


def admit(identity: str, name: str, groups: Iterable[str]) -> Account:
    """An account is found by `identity` alone: people can often choose their name, and with it another's."""
    role = settings.SINGLE_SIGN_ON.role_for(groups)
    account = Account.objects.filter(identity=identity).first()
    if role is None:
        if account is not None:
            _end_sessions(account)
        raise ForbiddenError(f"{name} is in no group that has a role in Saga Monitor.")
    account = account or _create(identity, name, role)
    if not account.is_active:
        raise ForbiddenError(f"The account of {account.name} is disabled.")
    if account.role != role:
        with write_transaction():
            audit.record(
                Actor(account.name, Role(role)),
                "role_from_groups",
                f"accounts/{account.name}",
                was=account.role,
                role=role,
            )
            account.role = role
            account.save(update_fields=["role"])
    return account


def _create(identity: str, name: str, role: str) -> Account:
    if name.strip() == accounts.FIRST_ADMIN:
        raise ForbiddenError(f"The name {name} is kept for the monitor's own first account.")
    try:
        return accounts.create_account(name, role, None, by=Actor(name, Role(role)), identity=identity)
    except ConflictError:
        # A person's first requests may arrive together.
        if made_meanwhile := Account.objects.filter(identity=identity).first():
            return made_meanwhile
        raise ForbiddenError(f"The name {name} belongs to another account, which an admin can remove.") from None


def _end_sessions(account: Account) -> None:
    """A session holds a hash of the password, and each unusable password is a new one."""
    account.set_unusable_password()
    account.save(update_fields=["password"])
