"""Choreography with requests: `services.orders` answers each event by asking for the next step.

Nobody keeps time, so an order whose service is silent waits until it speaks.
"""

from random import Random

from participants.chassis import dead_letters
from participants.chassis.handlers import Answer, On, Reaction, Step, Undo
from participants.chassis.messages import Fields, Message
from participants.chassis.saga import Saga
from participants.services import inventory, orders, payment, shipping

_CARRIED_ON = ("order_id", "total_amount", "reservation_id", "payment_id")


def _event(topic: str, result_as: str | None = None) -> Answer:
    def answer(request: Message, result: Fields) -> Message:
        carried = {name: request.body[name] for name in _CARRIED_ON if name in request.body}
        news = {result_as: result.get("id")} if result_as else result
        return Message(topic, request.saga_id, request.ids | carried | news)

    return answer


def _example(random: Random) -> Fields:
    order: Fields = {
        "customer_id": random.choice(payment.CUSTOMERS),
        "items": inventory.example_items(random),
        "total_amount": random.randrange(500, 30_000) / 100,
    }
    return order | payment.checkout(order["customer_id"], order["total_amount"])


saga = Saga(
    "order",
    entry=Reaction(orders.service, "create_order", on=[], react=orders.create),
    handlers=[
        Reaction(orders.service, "move_on", on=[On(topic) for topic in orders.MOVES], react=orders.move_on),
        Step(
            inventory.service,
            "reserve_inventory",
            on=[On("ReserveInventory")],
            rule=inventory.reserve,
            done=_event("InventoryReserved", result_as="reservation_id"),
            refused=_event("InventoryReservationFailed"),
        ),
        Step(
            payment.service,
            "process_payment",
            on=[On("ProcessPayment")],
            rule=payment.charge,
            done=_event("PaymentProcessed", result_as="payment_id"),
            refused=_event("PaymentFailed"),
        ),
        Step(
            shipping.service,
            "create_shipment",
            on=[On("CreateShipment")],
            rule=shipping.ship,
            done=_event("ShipmentCreated", result_as="tracking_number"),
            refused=_event("ShipmentFailed"),
        ),
        Undo(
            payment.service,
            "process_payment",
            on=[On("RefundPayment")],
            rule=payment.refund,
            undone=_event("PaymentRefunded", result_as="payment_id"),
        ),
        Undo(
            inventory.service,
            "reserve_inventory",
            on=[On("ReleaseInventory")],
            rule=inventory.release,
            undone=_event("InventoryReleased", result_as="reservation_id"),
        ),
    ],
    dead_letter=dead_letters.wrapped,
    example=_example,
    final_topics=["OrderFulfilled", "OrderFailed"],
    id_prefix="ord-",
)
