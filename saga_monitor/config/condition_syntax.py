"""Reads the tests of a match's `where`, and refuses those that no record can pass."""

import re
from decimal import Decimal
from difflib import get_close_matches

from saga_monitor.config.yaml_nodes import Node
from saga_monitor.domain.conditions import AllOf, Condition, Empty, Not, Range, Test
from saga_monitor.domain.fields import Field
from saga_monitor.domain.patterns import limited
from saga_monitor.domain.satisfiability import can_pass
from saga_monitor.domain.values import number_of, text_of

BOUNDS = ("gt", "gte", "lt", "lte")
TEST_KEYS = ("prefix", "suffix", "pattern", "not", "empty", *BOUNDS)
_DECIMAL = re.compile(r"-?\d{1,100}\.\d{1,100}")
# Far more than any amount has. Within it, the numbers between two bounds can be worked out exactly.
_MAX_BOUND_DIGITS = 100


def pattern(node: Node) -> re.Pattern[str]:
    try:
        compiled = re.compile(node.text())
        limited(compiled)
    except (re.error, RecursionError, OverflowError) as error:
        node.refuse(f"{node.name} is not a regular expression: {error}")
    return compiled


def condition(field: Field, allowed: Node) -> Condition:
    """Read one entry of a `where`, or what a `not` holds: values and tests, of which one must hold."""
    values: set[str] = set()
    alternatives: list[Test] = []
    for item in allowed.items():
        if item.is_null:
            item.refuse(f"{item.name} has no value. For a field that is null or absent, use 'lacks'")
        if item.is_mapping:
            alternatives.append(_test(field, item))
        else:
            values |= _spellings(item)
    on_text = [test for test in alternatives if isinstance(test, Condition)]
    return Condition(
        field,
        frozenset(values),
        prefixes=tuple(prefix for test in on_text for prefix in test.prefixes),
        patterns=tuple(expression for test in on_text for expression in test.patterns),
        suffixes=tuple(suffix for test in on_text for suffix in test.suffixes),
        tests=frozenset(test for test in alternatives if not isinstance(test, Condition)),
    )


def _test(field: Field, node: Node) -> Test:
    """Read a mapping of tests, which must all hold."""
    name = f"the test of {node.name}"
    for key in node.entries():
        if key not in TEST_KEYS:
            advice = f"a field inside another takes a dotted path, such as '{field.path}.{key}'"
            close = get_close_matches(key, TEST_KEYS, n=1)
            node.refuse(f"unknown key {key!r} in {name}. Did you mean {close[0]!r}? Or: {advice}" if close else advice)
    keys = node.mapping(TEST_KEYS)
    if not keys:
        node.refuse(f"{name} is empty. For a field that is empty, write {{empty: true}}")
    if "prefix" in keys and "pattern" in keys:
        node.refuse(f"{name} takes either 'prefix' or 'pattern'")
    tests = [_single_test(field, key, content) for key, content in keys.items() if key not in BOUNDS]
    if bounds := {key: _bound(content) for key, content in keys.items() if key in BOUNDS}:
        tests.append(Range(**bounds))
        if not can_pass(tests[-1]):
            node.refuse(f"no record can pass {name}: no number is within its bounds")
    test = tests[0] if len(tests) == 1 else AllOf(frozenset(tests))
    if not can_pass(test):
        node.refuse(f"no record can pass {name}: its parts rule each other out")
    return test


def _single_test(field: Field, key: str, node: Node) -> Test:
    if key == "not":
        return Not(condition(field, node))
    if key == "empty":
        return Empty() if node.flag() else Not(Empty())
    if key == "pattern":
        return Condition(field, patterns=tuple(pattern(expression) for expression in node.items()))
    texts = tuple(item.text() for item in node.items())
    return Condition(field, prefixes=texts) if key == "prefix" else Condition(field, suffixes=texts)


def _bound(node: Node) -> Decimal:
    text = node.text()
    number = number_of(text)
    if number is None:
        node.refuse(f"{node.name} takes a number, such as 400 or 99.95, and not {text!r}")
    bound = Decimal(number)
    if len(text) > _MAX_BOUND_DIGITS or abs(bound.adjusted()) > _MAX_BOUND_DIGITS:
        node.refuse(f"{node.name} takes a number of up to {_MAX_BOUND_DIGITS} digits")
    return bound


def _spellings(node: Node) -> set[str]:
    """Return the texts that a written value matches: itself, and the boolean or number as JSON would spell it."""
    text = node.text(may_be_empty=True)
    if node.is_unquoted and text in ("True", "TRUE", "False", "FALSE"):
        return {text, text.lower()}
    if _DECIMAL.fullmatch(text):
        return {text, text_of(Decimal(text)) or text}
    return {text}
