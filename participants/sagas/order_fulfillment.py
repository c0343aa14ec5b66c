"""Orchestration: the orchestrator sends each command, and waits for its answer before the next."""

from random import Random

from participants.chassis.messages import Fields
from participants.chassis.money import example_amount
from participants.orchestrator.engine import orchestrator
from participants.orchestrator.plan import Compensate, Do, Plan, PlannedStep
from participants.services import inventory, notification, payment, shipping

plan = Plan(
    "order_fulfillment",
    steps=[
        PlannedStep(
            "reserve_inventory",
            inventory.service,
            Do("InventoryService.ReserveItems", inventory.reserve),
            Compensate("InventoryService.ReleaseReservation", inventory.release),
            timeout=30,
        ),
        PlannedStep(
            "process_payment",
            payment.service,
            Do("PaymentService.ProcessPayment", payment.charge),
            Compensate("PaymentService.RefundPayment", payment.refund),
            timeout=25,
        ),
        PlannedStep(
            "create_shipment",
            shipping.service,
            Do("ShippingService.CreateShipment", shipping.ship),
            Compensate("ShippingService.CancelShipment", shipping.cancel),
            timeout=35,
        ),
        PlannedStep(
            "send_confirmation",
            notification.service,
            Do("NotificationService.SendOrderConfirmation", notification.confirm_order),
            Compensate("NotificationService.SendCancellationNotice", notification.send_cancellation_notice),
            timeout=30,
        ),
    ],
    completed_topic="OrderFulfillmentCompleted",
    failed_topic="OrderFulfillmentFailed",
)


def _example(random: Random) -> Fields:
    order: Fields = {
        "order_id": f"ord-{random.randrange(10**6):06}",
        "customer_id": random.choice(payment.CUSTOMERS),
        "items": inventory.example_items(random),
        "amount": example_amount(random),
        "payment_method": "card-4242",
        "shipping_address": f"{random.randint(1, 99)} Example Street",
    }
    return order | payment.checkout(order["customer_id"], order["amount"])


saga = orchestrator.saga(plan, _example)
