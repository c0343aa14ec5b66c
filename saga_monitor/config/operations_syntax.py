"""Reads the keys of a definition that serve the person on call: `owner`, `runbook`, `amount` and `dimensions`."""

from urllib.parse import urlsplit

from saga_monitor.config.match_syntax import MatchSyntax
from saga_monitor.config.yaml_nodes import Node
from saga_monitor.domain.definition import AmountSource
from saga_monitor.domain.fields import Field
from saga_monitor.domain.money import currency_of

MAX_DIMENSIONS = 20
# Both become labels of metrics.
_MAX_OWNER_LENGTH = 100
_MAX_RUNBOOK_LENGTH = 1000


def owner(node: Node | None) -> str:
    if node is None:
        return ""
    name = node.text().strip()
    if not name or len(name) > _MAX_OWNER_LENGTH or not name.isprintable():
        node.refuse(f"'owner' takes a team's name, of at most {_MAX_OWNER_LENGTH} printable characters")
    return name


def runbook(node: Node | None) -> str:
    """Read a `runbook`. Pages link to it, so it must be a web address."""
    if node is None:
        return ""
    address = node.text()
    try:
        parts = urlsplit(address)
        is_web_address = parts.scheme in ("http", "https") and bool(parts.hostname)
    except ValueError:
        is_web_address = False
    if not is_web_address or len(address) > _MAX_RUNBOOK_LENGTH or not address.isprintable() or " " in address:
        node.refuse("'runbook' takes an address that begins with https:// or http://, with no spaces")
    return address


def amount_source(node: Node | None, syntax: MatchSyntax) -> AmountSource | None:
    if node is None:
        return None
    if not node.is_mapping or "currency" not in node.entries():
        node.refuse(
            "'amount' takes a field and a currency, as in {field: total, currency: currency} "
            "or {field: total, currency: {fixed: EUR}}"
        )
    keys = node.mapping(("field", "currency", "minor_units"), required=("field", "currency"))
    field = syntax.field(keys["field"])
    if field.many:
        keys["field"].refuse(f"{field.path!r} reads several values, and a saga has one amount: name its total")
    minor_units = "minor_units" in keys and keys["minor_units"].flag()
    if not keys["currency"].is_mapping:
        return AmountSource(field, currency=syntax.field(keys["currency"]), minor_units=minor_units)
    fixed = keys["currency"].mapping(("fixed",), required=("fixed",))["fixed"]
    currency = currency_of(fixed.text())
    if currency is None:
        fixed.refuse(f"{fixed.text()!r} is not a currency's code, such as EUR")
    return AmountSource(field, fixed_currency=currency, minor_units=minor_units)


def dimensions(node: Node | None, syntax: MatchSyntax) -> tuple[Field, ...]:
    fields = tuple(dict.fromkeys(syntax.fields(node)))
    if node and len(fields) > MAX_DIMENSIONS:
        node.refuse(f"a definition has at most {MAX_DIMENSIONS} dimensions")
    return fields
