"""Orders: owns the order, and answers each event of the `order` saga with the next request."""

from typing import Any, NamedTuple

from msgspec import Struct
from sqlalchemy import JSON, Column, Connection, String, Table

from participants.chassis.database import insert_if_absent, metadata
from participants.chassis.messages import Fields, Message
from participants.chassis.service import Service

orders = Table(
    "orders",
    metadata,
    Column("saga_id", String, primary_key=True),
    Column("details", JSON, nullable=False),
    Column("status", String, nullable=False),
)

service = Service("orders")


class NewOrder(Struct):
    customer_id: str
    items: list[dict[str, Any]]
    total_amount: float


class Move(NamedTuple):
    old: str
    new: str
    announce: str
    fields: tuple[str, ...]


_CHECKOUT = ("total_amount", "currency", "country", "provider")
_PAYMENT = ("customer_id", "amount", "total_amount", "reservation_id")

MOVES = {
    "OrderCreated": Move("created", "reserving", "ReserveInventory", ("items", "total_amount")),
    "InventoryReserved": Move("reserving", "paying", "ProcessPayment", _PAYMENT),
    "PaymentProcessed": Move("paying", "shipping", "CreateShipment", ("total_amount", "payment_id")),
    "ShipmentCreated": Move("shipping", "completed", "OrderFulfilled", ("tracking_number",)),
    # The way back.
    "ShipmentFailed": Move("shipping", "refunding", "RefundPayment", ("payment_id",)),
    "PaymentRefunded": Move("refunding", "releasing", "ReleaseInventory", ("reservation_id",)),
    "PaymentFailed": Move("paying", "releasing", "ReleaseInventory", ("reservation_id",)),
    "InventoryReleased": Move("releasing", "failed", "OrderFailed", ("reason",)),
    "InventoryReservationFailed": Move("reserving", "failed", "OrderFailed", ("reason",)),
}

_LEARNED = ("reservation_id", "payment_id", "tracking_number", "reason")


def create(db: Connection, request: Message) -> list[Message]:
    order = request.read(NewOrder)
    details = {
        "customer_id": order.customer_id,
        "items": order.items,
        "total_amount": order.total_amount,
        "amount": order.total_amount,
    }
    is_new = insert_if_absent(db, orders, {"saga_id": request.saga_id, "details": details, "status": "created"})
    checkout = {name: request.body[name] for name in _CHECKOUT if name in request.body}
    return [_announce("OrderCreated", request, {"items": order.items, **checkout})] if is_new else []


def move_on(db: Connection, event: Message) -> list[Message]:
    move = MOVES[event.topic]
    waiting = (orders.c.saga_id == event.saga_id) & (orders.c.status == move.old)
    order = db.execute(orders.select().where(waiting).with_for_update()).first()
    if order is None:
        event.log(f"ignored {event.topic}: no order waits for it")
        return []
    details = order.details | {name: event.body[name] for name in _LEARNED if name in event.body}
    db.execute(orders.update().where(waiting).values(status=move.new, details=details))
    event.log(f"order {move.old} → {move.new}")
    return [_announce(move.announce, event, {name: details.get(name) for name in move.fields})]


def _announce(topic: str, cause: Message, fields: Fields) -> Message:
    return Message(topic, cause.saga_id, {**cause.ids, "order_id": cause.saga_id, **fields})
