"""Small samples in the styles of well-known frameworks, with each scenario played equally often.

Here failures outnumber successes, so frequency tells nothing. In a scenario `a|b` is either order, and `~a` comes
a minute late. In a record `<name>` is one value for the saga, and `<new>` a fresh one.
"""

import json
import random
import re
import uuid

from saga_monitor.domain.record import Record


def _each(names, build):
    return {name: build(name) for name in names.split()}


def _eventuate(name):
    if name.startswith(("ok", "no")):
        headers = {"reply_outcome-type": "SUCCESS" if name[0] == "o" else "FAILURE", "commandreply_saga_id": "<id>"}
        return "CreateOrderSaga-reply", "<new>", {"payload": "{}", "headers": headers | {"ID": "<new>"}}
    service, command = name.split(".")
    headers = {"command_saga_id": "<id>", "command_type": f"net.shop.{command}Command", "ID": "<new>"}
    return service, "<new>", {"payload": '{"orderId": "<order>"}', "headers": headers}


def _ledger(name):
    return "ledger", "<id>", {"aggregate": "<id>", "seq": "<new>", "payloadType": f"bank.{name}", "body": {"sum": 12}}


def _enriched(name):
    source, status = name.split(":")
    topic = "orders" if source == "order" else f"{source}-orders"
    return topic, "<id>", {"id": "<id>", "price": 100, "status": status, "source": source}


STYLES = {
    "eventuate": (
        _each(
            "consumer.Validate kitchen.CreateTicket kitchen.CancelTicket accounting.Authorize order.Approve "
            "kitchen.Confirm ok no",
            _eventuate,
        ),
        {
            "consumer.Validate ok kitchen.CreateTicket ok accounting.Authorize ok kitchen.Confirm ok "
            "order.Approve ok": "completed",
            "consumer.Validate no": "failed",
            "consumer.Validate ok kitchen.CreateTicket no": "failed",
            "consumer.Validate ok kitchen.CreateTicket ok accounting.Authorize no kitchen.CancelTicket ok": "failed",
            "consumer.Validate ok kitchen.CreateTicket ok accounting.Authorize": "pending",
        },
    ),
    "event store": (
        _each("Requested Debited DebitRefused Credited CreditRefused DebitReverted Completed Failed", _ledger),
        {
            "Requested Debited Credited Completed": "completed",
            "Requested DebitRefused Failed": "failed",
            "Requested Debited CreditRefused DebitReverted Failed": "failed",
            "Requested Debited CreditRefused": "compensating",
            "Requested Debited": "pending",
            "Requested": "started",
        },
    ),
    "joined streams": (
        _each(
            "order:NEW payment:ACCEPT payment:REJECT stock:ACCEPT stock:REJECT order:CONFIRMED order:ROLLBACK",
            _enriched,
        ),
        {
            "order:NEW payment:ACCEPT|stock:ACCEPT order:CONFIRMED": "completed",
            "order:NEW stock:ACCEPT|payment:ACCEPT order:CONFIRMED": "completed",
            "order:NEW payment:ACCEPT|stock:REJECT order:ROLLBACK": "failed",
            "order:NEW payment:REJECT|stock:ACCEPT order:ROLLBACK": "failed",
            "order:NEW stock:ACCEPT": "pending",
        },
    ),
    "change capture": (
        _each(
            "PLACED PAID PACKED SHIPPED PAYMENT_DECLINED NO_STOCK REFUNDED CLOSED",
            lambda name: (
                "pg.public.orders",
                '{"id": "<n>"}',
                {"op": "c" if name == "PLACED" else "u", "after": {"id": "<n>", "status": name}},
            ),
        ),
        {
            "PLACED PAID PACKED SHIPPED": "completed",
            "PLACED PAYMENT_DECLINED CLOSED": "failed",
            "PLACED PAID NO_STOCK REFUNDED CLOSED": "failed",
            "PLACED PAID NO_STOCK": "compensating",
            "PLACED PAID PACKED": "pending",
        },
    ),
    "replaced id": (
        {
            "cart": ("cart.checked-out", None, {"cartId": "<id>"}),
            "order": ("order.placed", None, {"cartId": "<id>", "orderNo": "<order>"}),
            "paid": ("payment.taken", None, {"order": "<order>"}),
            "unpaid": ("payment.refused", None, {"order": "<order>", "reason": "card has expired"}),
            "sent": ("parcel.sent", None, {"order": "<order>"}),
            "lost": ("parcel.failed", None, {"order": "<order>", "reason": "no such address"}),
            "refund": ("payment.refunded", None, {"order": "<order>"}),
            "cancel": ("order.cancelled", None, {"orderNo": "<order>"}),
        },
        {
            "cart order paid sent": "completed",
            "cart order unpaid cancel": "failed",
            "cart order paid lost refund cancel": "failed",
            "cart order paid lost": "compensating",
            "cart order paid": "pending",
            "cart": "started",
        },
    ),
    "result texts": (
        {
            **_each("flat van keys free-flat free-van", lambda name: (f"do.{name}", "<id>", {"job": "<id>"})),
            **_each("flat+ van+ keys+", lambda name: (f"did.{name[:-1]}", "<id>", {"job": "<id>", "problem": ""})),
            **_each(
                "flat- van- keys-",
                lambda name: (f"did.{name[:-1]}", "<id>", {"job": "<id>", "problem": "fault in <new>"}),
            ),
        },
        {
            "flat flat+ van van+ keys keys+": "completed",
            "flat flat-": "failed",
            "flat flat+ van van- free-flat": "failed",
            "flat flat+ van van+ keys keys- free-van free-flat": "failed",
            "flat flat+ van van+ keys keys- free-van": "compensating",
            "flat flat+ van": "pending",
            "flat": "started",
        },
    ),
    "silent failures": (
        _each(
            "Start Lock Locked Pay Paid Mail Mailed Unlock Unlocked Repay Repaid Done GaveUp",
            lambda name: (name, None, {"run": "<id>"}),
        ),
        {
            "Start Lock Locked Pay Paid Mail Mailed Done": "completed",
            "Start Lock Locked Pay ~Unlock Unlocked GaveUp": "failed",
            "Start Lock Locked Pay Paid Mail ~Repay Repaid Unlock Unlocked GaveUp": "failed",
            "Start Lock Locked Pay Paid Mail ~Repay": "compensating",
            "Start Lock Locked Pay": "pending",
        },
    ),
    "one notice for all": (
        _each(
            "applied scored declined signed lapsed paid-out score-withdrawn notified",
            lambda name: (f"loan.{name}", "<id>", {"loan": "<id>"}),
        ),
        {
            "applied scored signed paid-out notified": "completed",
            "applied declined notified": "failed",
            "applied scored lapsed score-withdrawn notified": "failed",
            "applied scored": "pending",
            "applied": "started",
        },
    ),
    "fan-out": (
        _each(
            "dns? vm? db? dns:up vm:up db:up vm:error db:error dns:drop vm:drop db:drop dns:gone vm:gone db:gone live",
            lambda name: (
                "replies" if name[-2:] in ("up", "or", "ne") else "site-ready" if name == "live" else "commands",
                "<id>",
                {"site": "<id>", "part": re.split(r"\W", name)[0], "what": re.split(r"\W", name)[-1] or "create"},
            ),
        ),
        {
            "dns? vm? db? dns:up|vm:up|db:up live": "completed",
            "dns? vm? db? db:up|vm:up|dns:up live": "completed",
            "dns? vm? db? dns:up|vm:error|db:up dns:drop db:drop dns:gone|db:gone": "failed",
            "dns? vm? db? dns:up|vm:up|db:error dns:drop vm:drop dns:gone|vm:gone": "failed",
            "dns? vm? db? dns:up|vm:up|db:error dns:drop vm:drop dns:gone": "compensating",
        },
    ),
    "two steps": (
        {
            "new": (
                "order-event",
                None,
                {"request": {"orderId": "<n>", "amount": 5}, "orderStatus": "ORDER_CREATED", "eventId": "<new>"},
            ),
            **_each(
                "PAYMENT_COMPLETED PAYMENT_FAILED",
                lambda name: (
                    "payment-event",
                    None,
                    {"dto": {"orderId": "<n>"}, "paymentStatus": name, "eventId": "<new>"},
                ),
            ),
            "off": (
                "order-event",
                None,
                {"request": {"orderId": "<n>", "amount": 5}, "orderStatus": "ORDER_CANCELLED", "eventId": "<new>"},
            ),
        },
        {
            "new PAYMENT_COMPLETED": "completed",
            "new PAYMENT_FAILED off": "failed",
            "new PAYMENT_FAILED": "compensating",
            "new": "started",
        },
    ),
    "audited": (
        {
            **_each(
                "opened checked unfit funded bounced unchecked closed",
                lambda name: (f"acct.{name}", "<id>", {"ref": "<id>"}),
            ),
            "log": ("trail", "<id>", {"ref": "<id>", "line": "entry <new>"}),
        },
        {
            "opened log checked log funded log": "completed",
            "opened log unfit log closed log": "failed",
            "opened log checked log bounced log unchecked log closed log": "failed",
            "opened log checked log bounced log": "compensating",
            "opened log checked log": "pending",
        },
    ),
    "two ways to pay": (
        _each(
            "ordered card-charged invoice-sent card-declined packed no-stock card-refunded "
            "invoice-voided shipped order-cancelled",
            lambda name: (
                "shop",
                "<id>",
                {"specversion": "1.0", "id": "<new>", "source": "/shop", "type": name, "subject": "<id>"},
            ),
        ),
        {
            "ordered card-charged packed shipped": "completed",
            "ordered invoice-sent packed shipped": "completed",
            "ordered card-declined order-cancelled": "failed",
            "ordered card-charged no-stock card-refunded order-cancelled": "failed",
            "ordered invoice-sent no-stock invoice-voided order-cancelled": "failed",
            "ordered invoice-sent packed": "pending",
        },
    ),
    "one failure topic": (
        {
            **_each("booked paid ticketed unbooked repaid", lambda name: (f"show.{name}", "<id>", {"booking": "<id>"})),
            **_each(
                "pay! ticket!",
                lambda name: ("show.errors", "<id>", {"booking": "<id>", "stage": name[:-1], "text": "it went wrong"}),
            ),
        },
        {
            "booked paid ticketed": "completed",
            "booked pay! unbooked": "failed",
            "booked paid ticket! repaid|unbooked": "failed",
            "booked paid ticket! unbooked": "compensating",
            "booked paid": "pending",
        },
    ),
    "line items": (
        _each(
            "received item-picked short all-picked billed unpaid item-returned",
            lambda name: (f"wh.{name}", "<id>", {"order": "<id>", "line": "<new>"}),
        ),
        {
            "received item-picked item-picked item-picked all-picked billed": "completed",
            "received item-picked all-picked billed": "completed",
            "received short": "failed",
            "received item-picked item-picked all-picked unpaid item-returned item-returned": "failed",
            "received item-picked item-picked all-picked unpaid": "compensating",
        },
    ),
}


def play(style, seed=0, times=4):
    """The records, and each saga's right state."""
    templates, scenarios = STYLES[style]
    pick = random.Random(seed)
    records, expected = [], {}

    def fresh():
        return str(uuid.UUID(int=pick.getrandbits(128), version=4))

    for number, scenario in enumerate(pick.sample([*scenarios] * times, len(scenarios) * times)):
        own = {"id": fresh(), "order": f"o-{pick.randrange(10**7)}", "n": str(number + 1)}
        now = 1_770_000_000_000 + number * 1500
        for name in (name for part in scenario.split() for name in pick.sample(part.split("|"), part.count("|") + 1)):
            now += 60_000 if name[0] == "~" else pick.randint(20, 900)
            template = json.dumps(templates[name.lstrip("~")])
            topic, key, value = json.loads(
                re.sub(r"<(\w+)>", lambda found, own=own: own.get(found[1]) or fresh(), template)
            )
            data = json.dumps(value).encode()
            records.append(Record(topic, 0, len(records), now * 1000, key and key.encode(), data, (), now))
        expected[own["id" if "<id>" in json.dumps(templates) else "n"]] = scenarios[scenario]
    return records, expected
