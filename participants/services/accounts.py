"""Accounts: a balance changes only with a posting, and a posting is reversed, never deleted."""

from decimal import Decimal

from msgspec import Struct
from sqlalchemy import BigInteger, Column, Connection, String, Table, select

from participants.chassis.database import metadata, new_id
from participants.chassis.messages import Fields, Message, Refused
from participants.chassis.money import to_cents
from participants.chassis.service import Service

accounts = Table(
    "accounts",
    metadata,
    Column("account_id", String, primary_key=True),
    Column("cents", BigInteger, nullable=False),
)
postings = Table(
    "postings",
    metadata,
    Column("posting_id", String, primary_key=True),
    Column("saga_id", String, nullable=False, index=True),
    Column("account_id", String, nullable=False),
    Column("kind", String, nullable=False),
    Column("cents", BigInteger, nullable=False),
)

ACCOUNTS = [f"acc-{number}" for number in range(100, 140)]

service = Service(
    "accounts",
    opening_rows={accounts: [{"account_id": account, "cents": 100_000_000} for account in ACCOUNTS]},
    refusal="The account is frozen",
    outage="The core banking system is closed for its nightly run",
)


class Transfer(Struct):
    source_account: str
    destination_account: str
    amount: Decimal


def debit(db: Connection, command: Message) -> Fields:
    transfer = command.read(Transfer)
    cents = to_cents(transfer.amount)
    if _lock_balance(db, transfer.source_account) < cents:
        raise Refused("Insufficient funds")
    return {"id": _post(db, command, transfer.source_account, "debit", -cents)}


def credit(db: Connection, command: Message) -> Fields:
    transfer = command.read(Transfer)
    _lock_balance(db, transfer.destination_account)
    return {"id": _post(db, command, transfer.destination_account, "credit", to_cents(transfer.amount))}


def credit_back(db: Connection, command: Message) -> None:
    _reverse(db, command, "debit")


def debit_back(db: Connection, command: Message) -> None:
    """May overdraw the account, if the money is spent already: a compensation cannot say no."""
    _reverse(db, command, "credit")


def _lock_balance(db: Connection, account_id: str) -> int:
    balance = db.scalar(select(accounts.c.cents).where(accounts.c.account_id == account_id).with_for_update())
    if balance is None:
        raise Refused(f"There is no account {account_id}")
    return int(balance)


def _reverse(db: Connection, command: Message, kind: str) -> None:
    made = postings.select().where(postings.c.saga_id == command.saga_id, postings.c.kind == kind)
    for posting in db.execute(made).all():
        _post(db, command, posting.account_id, f"{kind} reversed", -posting.cents)


def _post(db: Connection, command: Message, account_id: str, kind: str, cents: int) -> str:
    posting = {"posting_id": new_id(), "account_id": account_id, "kind": kind, "cents": cents}
    db.execute(postings.insert().values(saga_id=command.saga_id, **posting))
    db.execute(accounts.update().where(accounts.c.account_id == account_id).values(cents=accounts.c.cents + cents))
    return str(posting["posting_id"])
