"""Payment: every cent is either on a customer's card or in a charge."""

import zlib
from decimal import Decimal

from msgspec import Struct
from sqlalchemy import BigInteger, Column, Connection, String, Table

from participants.chassis.database import metadata, new_id
from participants.chassis.messages import Fields, Message, Refused
from participants.chassis.money import to_cents
from participants.chassis.service import Service

cards = Table(
    "cards",
    metadata,
    Column("customer_id", String, primary_key=True),
    Column("cents", BigInteger, nullable=False),
)
payments = Table(
    "payments",
    metadata,
    Column("payment_id", String, primary_key=True),
    Column("saga_id", String, nullable=False, index=True),
    Column("customer_id", String, nullable=False),
    Column("cents", BigInteger, nullable=False),
    Column("status", String, nullable=False),
)

CUSTOMERS = [f"cus-{number}" for number in range(10, 100)]
PROVIDERS = ("alder-pay", "birch-pay", "cedar-pay")
CURRENCIES = {"DE": "EUR", "ES": "EUR", "FR": "EUR", "GB": "GBP", "NL": "EUR"}
"""By country."""

service = Service(
    "payment",
    opening_rows={cards: [{"customer_id": customer, "cents": 1_000_000_000} for customer in CUSTOMERS]},
    refusal="Card declined",
    outage="503 from the refund provider",
)


class Charge(Struct):
    customer_id: str
    amount: Decimal


def checkout(customer_id: str, amount: object) -> Fields:
    """Say where a made-up order is paid. It draws no random number, so a seed keeps giving the same sagas."""
    country = list(CURRENCIES)[CUSTOMERS.index(customer_id) % len(CURRENCIES)]
    provider = PROVIDERS[zlib.crc32(f"{customer_id} {amount}".encode()) % len(PROVIDERS)]
    return {"currency": CURRENCIES[country], "country": country, "provider": provider}


def charge(db: Connection, command: Message) -> Fields:
    request = command.read(Charge)
    cents = to_cents(request.amount)
    covered = (cards.c.customer_id == request.customer_id) & (cards.c.cents >= cents)
    if not db.execute(cards.update().where(covered).values(cents=cards.c.cents - cents)).rowcount:
        raise Refused(f"{request.customer_id} has no card that covers {request.amount}")
    payment = {"payment_id": new_id(), "customer_id": request.customer_id, "cents": cents}
    db.execute(payments.insert().values(saga_id=command.saga_id, status="charged", **payment))
    return {"id": payment["payment_id"]}


def refund(db: Connection, command: Message) -> None:
    """Gives back what was charged, whatever amount the command names."""
    charged = (payments.c.saga_id == command.saga_id) & (payments.c.status == "charged")
    for payment in db.execute(payments.update().where(charged).values(status="refunded").returning(payments)).all():
        card = cards.c.customer_id == payment.customer_id
        db.execute(cards.update().where(card).values(cents=cards.c.cents + payment.cents))
