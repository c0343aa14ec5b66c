"""`saga-monitor token` and `saga-monitor user`."""

import click

from saga_monitor.cli.options import STORE, setting_flags
from saga_monitor.cli.store import open_store
from saga_monitor.domain.times import iso
from saga_monitor.services.actors import ROLES

_role = click.option("--role", required=True, type=click.Choice(ROLES))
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
    from saga_monitor.services import accounts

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
    from saga_monitor.services import accounts

    accounts.revoke_token(name)


@click.group()
def user() -> None:
    """Manage people's accounts."""


@user.command("create")
@click.argument("name")
@_role
@_store
def create_user(name: str, role: str) -> None:
    """Create an account, asking for its password."""
    open_store()
    from saga_monitor.services import accounts

    accounts.create_account(name, role, click.prompt("Password", hide_input=True, confirmation_prompt=True, err=True))
