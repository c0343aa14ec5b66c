"""Suggests a draft's `amount`. A wrong sum is worse than none, so where there is doubt the line is only a comment."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from saga_monitor.discovery.keywords import Keywords, words_of
from saga_monitor.discovery.saga_values import SagaValue
from saga_monitor.discovery.stats import MAJORITY, NEARLY_ALWAYS, fraction
from saga_monitor.discovery.yaml_text import Value, flow
from saga_monitor.domain.fields import Field
from saga_monitor.domain.money import amount_of, currency_of, decimals_of, from_minor_units
from saga_monitor.wording import listed

# Nearly any other word in a name makes it a part, a count or a limit: `tax_amount`, `total_items`, `max_price`. So
# these lists say which words a name may have.
_WHOLE = Keywords(r"total grand gross")
_SUM = Keywords(r"amount amt sum due payable")
_PRICE = Keywords(r"price cost fare premium")
_DEAL = Keywords(
    r"order payment pay charge charged purchase booking reservation transfer transaction txn invoice bill billed "
    r"basket cart checkout loan payout withdrawal deposit trip sale money"
)
_MINOR = Keywords(r"cents? minor pence pennies")
_NEUTRAL = Keywords(r"value in to units")
_CURRENCY = Keywords(r"currency ccy curr?")
_CODE = Keywords(r"code iso x")
# These tell the objects in which an amount is a part of the saga's, or something else altogether.
_OTHER_SUBJECT = Keywords(
    r"items? lines? products? skus? stock inventory tax\w* vat fees? discounts? coupons? vouchers? shipping delivery "
    r"tips? balance accounts? wallet limits? refund\w* customer user loyalty points page paging pagination stats "
    r"fx exchange previous original installments?"
)
_QUANTITY = Keywords(r"quantity qty count nights seats")
# A name such as `total_eur` gives its currency. Only these codes are looked for, since others are also words.
_CODE_IN_NAME = Keywords(r"eur usd gbp chf jpy cad aud nzd sek nok dkk pln czk huf inr brl mxn cny sgd zar")
# The line does not parse until someone has put a code here.
_UNKNOWN_CURRENCY = {"fixed": "?"}


class AmountSuggestion(NamedTuple):
    line: str
    """The `amount` key, which may be commented out."""
    doubt: str = ""


def suggest_amount(values: Sequence[SagaValue]) -> AmountSuggestion | None:
    """Choose the field that holds a saga's sum of money, with its currency and its unit."""
    candidates = [value for value in values if _is_named_like_amount(value) and _holds_amounts(value)]
    if not candidates:
        return None
    best_rank = max(map(_rank, candidates))
    amount, *others = sorted(
        (value for value in candidates if _rank(value) == best_rank), key=lambda value: -len(value.earliest)
    )
    currency = _currency_of(amount, values)
    if currency is None and not _is_surely_money(amount):
        return None
    keys: dict[str, Value] = {"field": amount.path, "currency": currency or _UNKNOWN_CURRENCY}
    codes = _codes(currency, values)
    is_minor = _MINOR.match(amount.path) or _has_twin_in_main_unit(amount, candidates, codes)
    if is_minor:
        keys["minor_units"] = "true"
    line = f"amount: {flow(keys)}"
    rivals = [other.path for other in others if not other.agrees_with(amount)]
    if obstacle := _obstacle(amount, rivals, values):
        return AmountSuggestion(f"# {line}  # {obstacle}")
    if currency is None:
        unit = "" if is_minor or _has_decimals(amount) else ". Add `minor_units: true` if it counts cents"
        return AmountSuggestion(f"# {line}  # give its currency, such as EUR: the records name none for it{unit}")
    if is_minor or _has_decimals(amount) or not any(map(decimals_of, codes)):
        return AmountSuggestion(line)
    doubt = f"Every {flow(amount.path)} is a whole number. If it counts cents, add `minor_units: true` to `amount`."
    return AmountSuggestion(line, doubt)


def _is_named_like_amount(value: SagaValue) -> bool:
    """Go by the field's name, with that of its object where its own says nothing, as in `total.value`."""
    words = _own_words(value)
    known = (_WHOLE, _SUM, _PRICE, _DEAL, _MINOR, _NEUTRAL, _CODE_IN_NAME)
    has_only_known = all(any(each.match(word) for each in known) for word in words)
    names_money = any(each.match(*words) for each in (_WHOLE, _SUM, _PRICE)) or (
        _DEAL.match(*words) and ("value" in words or _MINOR.match(*words))
    )
    names_money = names_money or words == ("cents",)
    counts_units = "units" in words and not _MINOR.match(*words)
    is_elsewhere = value.path.startswith("$") or _OTHER_SUBJECT.match(value.parent)
    return has_only_known and names_money and not counts_units and not is_elsewhere


def _own_words(value: SagaValue) -> tuple[str, ...]:
    words = words_of(value.name)
    outer = words_of(value.parent.rpartition(".")[2])
    says_little = all(_NEUTRAL.match(word) or _MINOR.match(word) for word in words)
    return (*outer, *words) if says_little or _WHOLE.match(*outer) else words


def _holds_amounts(value: SagaValue) -> bool:
    numbers = [amount_of(text) for text in value.texts.values()]
    return fraction(number is not None and number >= 0 for number in numbers) > NEARLY_ALWAYS


def _rank(value: SagaValue) -> tuple[bool, bool, bool, bool]:
    """Order candidates: a sum before a price, then what is written like money, a total, and what does not change."""
    words = _own_words(value)
    is_price = _PRICE.match(*words) and not _WHOLE.match(*words)
    return not is_price, _has_decimals(value) or _MINOR.match(*words), _WHOLE.match(*words), value.is_steady


def _has_decimals(value: SagaValue) -> bool:
    """Tell whether any is written with a point, as `20.00` is too."""
    field = Field(value.path)
    return any("." in str(record.read(field)) for record in value.earliest.values())


def _is_surely_money(value: SagaValue) -> bool:
    """Tell money from a number of pieces, which may be called `amount` or `total` too, with no currency to go by."""
    topics = {record.topic for record in value.earliest.values()}
    return (
        _has_decimals(value)
        or any(each.match(value.path) for each in (_PRICE, _MINOR))
        or _DEAL.match(*topics, value.path)
    )


def _currency_of(amount: SagaValue, values: Sequence[SagaValue]) -> Value | None:
    """Return the code in the amount's name, or else the nearest field that holds its currency."""
    if codes := list(filter(_CODE_IN_NAME.match, _own_words(amount))):
        return {"fixed": codes[0].upper()}
    fitting = [value for value in values if _is_currency_of(amount, value)]
    if not fitting:
        return None
    nearest = max(fitting, key=lambda value: (not value.path.startswith("$"), len(value.parent)))
    rivals = [value for value in fitting if value.parent == nearest.parent and not value.agrees_with(nearest)]
    return None if rivals else nearest.path


def _is_currency_of(amount: SagaValue, value: SagaValue) -> bool:
    words = words_of(value.name)
    of_amount = words_of(amount.path)
    is_named_so = _CURRENCY.match(*words) and all(
        word in of_amount or any(each.match(word) for each in (_CURRENCY, _CODE, _DEAL)) for word in words
    )
    is_around = not value.parent or value.path.startswith("$") or f"{amount.parent}.".startswith(f"{value.parent}.")
    texts = value.texts
    covers = fraction(currency_of(texts.get(number)) for number in amount.earliest) > NEARLY_ALWAYS
    return is_named_so and is_around and covers and value.is_steady


def _codes(currency: Value | None, values: Sequence[SagaValue]) -> set[str]:
    """Return the currencies that the sample has."""
    if isinstance(currency, dict):
        return {currency["fixed"]}
    return {text.upper() for value in values if value.path == currency for text in value.counts}


def _has_twin_in_main_unit(amount: SagaValue, candidates: Sequence[SagaValue], codes: set[str]) -> bool:
    """Tell whether another field always has what this one would be if it counted cents."""

    def is_same(minor: str, main: str) -> bool:
        in_main_unit = {from_minor_units(amount_of(minor) or Decimal(0), code) for code in codes}
        return minor != main and amount_of(main) in in_main_unit

    own = amount.texts
    return any(
        fraction(is_same(own[number], text) for number, text in other.texts.items() if number in own) > NEARLY_ALWAYS
        for other in candidates
    )


def _obstacle(amount: SagaValue, rivals: list[str], values: Sequence[SagaValue]) -> str:
    """Say why the best candidate may still give wrong sums, or return ''."""
    if fraction(not amount_of(text) for text in amount.texts.values()) > MAJORITY:
        return "it is 0 in the first record that has it, and that record would count"
    if not amount.is_steady:
        return "it changes within a saga, and its first value would count"
    if rivals:
        return f"or is it {listed(map(flow, rivals), 'or')}?"
    is_sum, *_ = _rank(amount)
    if not is_sum and any(_QUANTITY.match(value.name) for value in values):
        return "it may be the price of one piece"
    return ""
