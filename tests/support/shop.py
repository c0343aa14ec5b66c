"""A small saga with every feature that the pages show, and records for it."""

import itertools
import json
import time

from saga_monitor.domain.record import Record

DEFINITION = """
version: 1
saga: shop
id: id
search: [order, card]
redact: [card]
timeout: 1m
steps:
  - {name: reserve, started: reserve, completed: reserved, compensating: release, compensated: released}
  - name: charge
    started: charge
    completed: {topic: charged, result: payment}
    compensating: refund
    compensated: refunded
  - {name: ship, started: ship, completed: shipped, failed: {topic: refused, error: why}}
dead_letters:
  - {topic: dead, format: wrapped, original_topic: topic, original_value: value, error: error}
"""
CARD = "4242-secret-4242"
HAPPY_PATH = ("reserve", "reserved", "charge", "charged", "ship", "shipped")
MARKUP = '"\'></textarea></pre></title><img src=x onerror="window.ran=1"><script>window.ran=1</script>{{7*7}}'
FORMULA = '=HYPERLINK("x";"y");+1'
AWKWARD_IDS = [
    "..",
    ".",
    "-",
    "a/b",
    "a//b/",
    "50%",
    "%2F",
    "two\nlines",
    "nul\0",
    "a?b#c",
    " ü ",
    "a\\b",
    MARKUP,
    FORMULA,
]

_offsets = itertools.count()
_TEN_MINUTES_AGO = int(time.time() - 600) * 1000


def record(topic, value, *, key=None, headers=()):
    """Build a record a millisecond after the last one. All are long past the saga's timeout, by the real clock."""
    offset = next(_offsets)
    data = value if isinstance(value, bytes) else json.dumps(value).encode()
    stamp = _TEN_MINUTES_AGO + offset
    return Record(topic, 0, offset, stamp * 1000, key, data, tuple(headers), stamp)


def saga(saga_id, topics=HAPPY_PATH, **fields):
    return [record(topic, {"id": saga_id, **fields}) for topic in topics]


def failed_refund(saga_id, error="503 from the provider", why="no carrier", **fields):
    refund = {"id": saga_id, **fields}
    return [
        *saga(saga_id, HAPPY_PATH[:5], **fields),
        record("refused", {"id": saga_id, "why": why}),
        record("refund", refund),
        record("dead", {"topic": "refund", "value": refund, "error": error}),
    ]


def double_charge(saga_id, first="pay-1", second="pay-2"):
    charges = [record("charged", {"id": saga_id, "payment": payment}) for payment in (first, first, second)]
    return [*saga(saga_id, HAPPY_PATH[:3]), *charges, *saga(saga_id, HAPPY_PATH[4:])]


def poisoned(text):
    """Build records that have that text in every place that a record can fill."""
    data = text.encode()
    return [
        record(
            "reserve", {"id": text, "order": text, text: text}, key=data, headers=[(text, data), ("traceparent", data)]
        ),
        *failed_refund(text, error=text, why=text),
        *double_charge(f"{text}2", text, f"{text}!"),
        record("reserve", data, key=data, headers=[(text, data)]),
        record("elsewhere", {text: text}, key=data),
    ]
