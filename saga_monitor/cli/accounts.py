"""`saga-monitor token` and `saga-monitor user`."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import click

from saga_monitor.cli.options import STORE, setting_flags
from saga_monitor.cli.store import open_store
from saga_monitor.domain.roles import Role
from saga_monitor.domain.times import iso

_role = click.option("--role", required=True, type=click.Choice([role.value for role in Role]))
_store = setting_flags(*STORE)


@click.group()
def token() -> None:
    """Create, list and revoke API tokens."""


@token.command("create")
@click.argument("name")
@_role
@_store
def create_token(name: str, role: str) -> None:
    """Print a new token. It cannot be shown again."""
    open_store()
    from saga_monitor.services.access import accounts

    click.echo(accounts.create_token(name, role))


@token.command("list")
@_store
def list_tokens() -> None:
    """Print each token's name, role and time of creation."""
    open_store()
    from saga_monitor.store.models import Token

    for each in Token.objects.order_by("name"):
        click.echo(f"{each.name}\t{each.role}\t{iso(each.created_at)}")


@token.command("revoke")
@click.argument("name")
@_store
def revoke_token(name: str) -> None:
    """End a token's access at once."""
    open_store()
    from saga_monitor.services.access import accounts

    accounts.revoke_token(name)


@click.group()
def user() -> None:
    """Manage people's accounts."""


@user.command("create")
@click.argument("name")
@_role
@_store
def create_user(name: str, role: str) -> None:
    """Create an account.

    The password is asked for, or read from standard input. Where that is empty, a new one is printed.
    """
    open_store()
    from saga_monitor.services.access import accounts

    with _password() as password:
        accounts.create_account(name, role, password)


@user.command("list")
@_store
def list_users() -> None:
    """Print each account's name, role, way of signing in and state."""
    open_store()
    from saga_monitor.store.models import Account

    for each in Account.objects.order_by("name"):
        click.echo(f"{each.name}\t{each.role}\t{each.signs_in_by}\t{'active' if each.is_active else 'disabled'}")


@user.command("password")
@click.argument("name")
@_store
def set_password(name: str) -> None:
    """Give an account a new password, as `create` does, and end its sessions."""
    open_store()
    from saga_monitor.services.access import accounts

    accounts.find_account(name)
    with _password() as password:
        accounts.set_password(name, password)


@user.command("role")
@click.argument("name")
@_role
@_store
def set_role(name: str, role: str) -> None:
    """Change an account's role."""
    open_store()
    from saga_monitor.services.access import accounts

    accounts.set_role(name, role)


@user.command("disable")
@click.argument("name")
@_store
def disable_user(name: str) -> None:
    """End an account's access at once."""
    open_store()
    from saga_monitor.services.access import accounts

    accounts.set_active(name, False)


@user.command("enable")
@click.argument("name")
@_store
def enable_user(name: str) -> None:
    """Let a disabled account sign in again."""
    open_store()
    from saga_monitor.services.access import accounts

    accounts.set_active(name, True)


@user.command("remove")
@click.argument("name")
@_store
def remove_user(name: str) -> None:
    """Remove an account. Its entries in the audit log stay."""
    open_store()
    from saga_monitor.services.access import accounts

    accounts.remove_account(name)


@contextmanager
def _password() -> Iterator[str]:
    """A generated one is printed only once it is stored."""
    from saga_monitor.services.access.accounts import new_password

    if sys.stdin and sys.stdin.isatty():
        yield click.prompt("Password", hide_input=True, confirmation_prompt=True, err=True)
    elif given := sys.stdin and sys.stdin.buffer.readline().decode("utf-8-sig", "replace").rstrip("\r\n"):
        yield given
    else:
        yield (generated := new_password())
        click.echo("The new password, which is not shown again:", err=True)
        click.echo(generated)
