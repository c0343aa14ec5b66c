"""Steps side by side, as CloudEvents on one topic.

                     ┌─▶ flight.booked ─┐
    trip.requested ──┼─▶ hotel.booked  ─┼─▶ trip.reserved ─▶ card.charged
                     └─▶ car.booked    ─┘

When one supplier refuses, or the card is declined, the others cancel. That news can reach a supplier before
it has booked. It then remembers the cancellation, and does not book.
"""

from datetime import UTC, datetime
from random import Random

from sqlalchemy import Connection

from participants.chassis import dead_letters
from participants.chassis.database import new_id
from participants.chassis.handlers import Answer, Handler, On, Reaction, Step, Undo
from participants.chassis.messages import Fields, Message
from participants.chassis.money import example_amount
from participants.chassis.saga import Saga
from participants.services import bookings, payment, trips

TOPIC = "trips"


def _event(event_type: str) -> Answer:
    def answer(cause: Message, fields: Fields) -> Message:
        headers = {
            "ce_specversion": "1.0",
            "ce_id": new_id(),
            "ce_source": f"/{event_type.partition('.')[0]}",
            "ce_type": event_type,
            "ce_subject": cause.saga_id,
            "ce_time": datetime.now(UTC).isoformat(),
            "content-type": "application/json",
        }
        return Message(TOPIC, cause.saga_id, cause.ids | fields, headers)

    return answer


def _on(*event_types: str) -> list[On]:
    return [On(TOPIC, event_type) for event_type in event_types]


def _booking(supplier: bookings.Supplier) -> list[Handler]:
    name = supplier.service.name
    others_refused = (f"{other}.refused" for other in trips.PARTS if other != name)
    return [
        Step(
            supplier.service,
            f"book_{name}",
            on=_on("trip.requested"),
            rule=supplier.book,
            done=_event(f"{name}.booked"),
            refused=_event(f"{name}.refused"),
        ),
        Undo(
            supplier.service,
            f"book_{name}",
            on=_on(*others_refused, "card.declined"),
            rule=supplier.cancel,
            undone=_event(f"{name}.cancelled"),
        ),
    ]


def _join(db: Connection, event: Message) -> list[Message]:
    bill = trips.take_note(db, event)
    return [_event("trip.reserved")(event, bill)] if bill else []


def _example(random: Random) -> Fields:
    reference = f"T{random.randrange(10**6):06}"
    return {
        "traveller": {"reference": reference, "email": f"traveller{random.randrange(1000)}@example.com"},
        "destination": random.choice(bookings.DESTINATIONS),
        "customer_id": random.choice(payment.CUSTOMERS),
        "amount": example_amount(random),
    }


_OUTCOMES = [f"{part}.{outcome}" for part in trips.PARTS for outcome in ("booked", "refused", "cancelled")]

saga = Saga(
    "travel_booking",
    entry=Step(trips.service, "request_trip", on=[], rule=trips.request, done=_event("trip.requested")),
    handlers=[
        *_booking(bookings.flight),
        *_booking(bookings.hotel),
        *_booking(bookings.car),
        Reaction(trips.service, "join", on=_on(*_OUTCOMES, "card.charged", "card.declined"), react=_join),
        Step(
            payment.service,
            "charge_card",
            on=_on("trip.reserved"),
            rule=payment.charge,
            done=_event("card.charged"),
            refused=_event("card.declined"),
        ),
    ],
    dead_letter=dead_letters.wrapped,
    example=_example,
    id_prefix="trips/",
)
