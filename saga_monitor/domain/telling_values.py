"""Finds the dimension values that are far more common in a set of sagas than among their type's other sagas.

A value is telling if the difference is both large and too unlikely to be chance:

- Each saga of the set is compared with the others that started at about the same time. So a mix that changes with
  the hour, or over the weeks, is not mistaken for a cause.
- Only the sagas that have a field take part in its test. So a field that appears at a late step does not stand out
  among the sagas that got that far.
- The test is Fisher's, one-sided, with Bonferroni's correction for the number of values that could have passed it.
"""

import math
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain
from operator import attrgetter
from typing import NamedTuple

from saga_monitor.domain.times import MINUTE, Micros

# Of sets that have nothing to tell, at most this share get a value reported. People look at many lists in a night.
_FALSE_REPORT_RATE = 0.005
# In a large set even a slight difference is no chance, but it explains nothing. These two say what "far more" is.
_MIN_EXCESS = 0.1
_MIN_ODDS_RATIO = 2
# Two sagas with one value are a coincidence, or one customer who tried again.
MIN_SAGAS = 3
# A saga is compared with the others that started within this time of it or, if those are too few, with the nearest.
_SAME_PERIOD = 30 * MINUTE
_MIN_NEIGHBOURS = 100
# A pair is looked for only around the most telling values, since each costs a pass over the sagas.
_PAIRED_VALUES = 3
# The rest of a sum of probabilities no longer matters once a term is this small a part of it.
_NEGLIGIBLE = 1e-9
# A sum of weights is rounded, so that none of the sagas is exactly 0.
_DECIMALS = 9


class Observation(NamedTuple):
    """What the comparison needs to know of one saga."""

    started_at: Micros
    values: Mapping[str, str]
    """Its value of each dimension that it has."""


class FieldValue(NamedTuple):
    field: str
    value: str


@dataclass(frozen=True)
class Comparison:
    """The sagas of one type that are in the set, and others of that type. Either may be a sample."""

    saga_type: str
    fields: Sequence[str]
    """The dimensions to look at."""
    selected: Sequence[Observation]
    others: Sequence[Observation]


@dataclass(frozen=True)
class Telling:
    """One value, or a pair of values together, that stands out among the set's sagas of one type."""

    saga_type: str
    values: tuple[FieldValue, ...]
    count: int
    share: float
    """Of all the set's sagas of that type, with or without the field."""
    baseline_share: float
    """Of the other sagas."""


@dataclass(frozen=True)
class TellingValues:
    values: Sequence[Telling] = ()
    """The most telling first."""
    pair: Telling | None = None
    """Two values that say more together than any value says alone, such as one provider in one country."""


class _Candidate(NamedTuple):
    """A value or a pair that is far more common in the set, with the logarithm of the chance that this is luck."""

    log_p: float
    values: tuple[FieldValue, ...]
    comparison: Comparison


def find_telling_values(comparisons: Sequence[Comparison]) -> TellingValues:
    """Rank the values that stand out in a set, which has one comparison for each of its saga types."""
    comparisons = [_in_order_of_time(each) for each in comparisons if each.selected and each.others]
    threshold = _log_threshold(sum(map(_count_testable, comparisons)))
    candidates = [
        candidate
        for comparison in comparisons
        for field in comparison.fields
        for candidate in _candidates(comparison, (field,))
        if candidate.log_p <= threshold
    ]
    ranked = sorted(candidates, key=attrgetter("log_p"))
    values = [telling for telling in map(_with_shares, ranked) if telling]
    best_pair = _best_pair(ranked)
    pair = _with_shares(best_pair) if best_pair and values else None
    if pair:
        # A value that merely goes with one of the two, as a currency does with a country, must not part them.
        values.sort(key=lambda telling: telling.saga_type != pair.saga_type or telling.values[0] not in pair.values)
    return TellingValues(values, pair)


def is_far_more_common(share: float, baseline_share: float) -> bool:
    """Say whether a difference between two shares is large enough to be worth a person's attention."""
    has_higher_odds = share * (1 - baseline_share) >= _MIN_ODDS_RATIO * baseline_share * (1 - share)
    return has_higher_odds and share - baseline_share >= _MIN_EXCESS


def log_fisher_p(hits: int, size: int, other_hits: int, other_size: int) -> float:
    """Return the logarithm of the chance that a set drawn at random from both groups has at least so many hits.

    It is a logarithm because the chances that matter for the ranking are too small for a float.
    """
    all_hits = hits + other_hits
    all_misses = size + other_size - all_hits
    log_first = _log_choose(all_hits, hits) + _log_choose(all_misses, size - hits)
    log_first -= _log_choose(size + other_size, size)
    term = tail = 1.0
    for drawn in range(hits, min(size, all_hits)):
        term *= (all_hits - drawn) * (size - drawn) / ((drawn + 1) * (all_misses - size + drawn + 1))
        tail += term
        if term < tail * _NEGLIGIBLE:
            break
    return min(0.0, log_first + math.log(tail))


def _log_choose(total: int, chosen: int) -> float:
    return math.lgamma(total + 1) - math.lgamma(chosen + 1) - math.lgamma(total - chosen + 1)


def _log_threshold(tests: int) -> float:
    return math.log(_FALSE_REPORT_RATE / max(tests, 1))


def _in_order_of_time(comparison: Comparison) -> Comparison:
    others = sorted(comparison.others, key=attrgetter("started_at"))
    return Comparison(comparison.saga_type, comparison.fields, comparison.selected, others)


def _count_testable(comparison: Comparison) -> int:
    """Count the values that enough sagas have to be reported, whichever side those sagas are on.

    The others need no correction (Tarone's rule), so a field with a value for each saga does not hide a real cause.
    """
    sagas = chain(comparison.selected, comparison.others)
    counts = Counter(chain.from_iterable(saga.values.items() for saga in sagas))
    return sum(count >= MIN_SAGAS and field in comparison.fields for (field, _), count in counts.items())


def _candidates(comparison: Comparison, fields: tuple[str, ...]) -> Iterator[_Candidate]:
    """Yield the values of one field, or the pairs of two, that are far more common in the set, however unlikely."""
    times, keys = _keys(comparison.selected, fields)
    fewest = max(MIN_SAGAS, _MIN_EXCESS * len(keys))
    frequent = {key: count for key, count in Counter(keys).items() if count >= fewest}
    if not frequent:
        return
    other_times, other_keys = _keys(comparison.others, fields)
    if not other_keys:
        return
    weights = _weights(times, other_times)
    baseline_shares: dict[tuple[str, ...], float] = defaultdict(float)
    for key, weight in zip(other_keys, weights, strict=True):
        baseline_shares[key] += weight
    # Unequal weights make the others worth fewer sagas than they are: this is Kish's effective sample size.
    other_size = round(1 / sum(weight * weight for weight in weights))
    for key, count in sorted(frequent.items()):
        if is_far_more_common(count / len(keys), baseline_shares[key]):
            log_p = log_fisher_p(count, len(keys), round(baseline_shares[key] * other_size), other_size)
            yield _Candidate(log_p, tuple(map(FieldValue, fields, key)), comparison)


def _keys(sagas: Sequence[Observation], fields: tuple[str, ...]) -> tuple[list[Micros], list[tuple[str, ...]]]:
    """Return the starts of the sagas that have all these fields, and their values of them."""
    for field in fields:
        sagas = [saga for saga in sagas if field in saga.values]
    columns = ([saga.values[field] for saga in sagas] for field in fields)
    return [saga.started_at for saga in sagas], list(zip(*columns, strict=True))


def _weights(times: Sequence[Micros], other_times: Sequence[Micros]) -> list[float]:
    """Weigh the other sagas so that they are spread over time as the set is. `other_times` must be in order.

    Each saga of the set shares out an equal weight among its neighbours, and the weights add up to 1.
    """
    neighbours = min(_MIN_NEIGHBOURS, len(other_times))
    # A run of neighbours is better moved on by one for as long as the time is past the middle between its two ends.
    middles = [(first + past) // 2 for first, past in zip(other_times, other_times[neighbours:], strict=False)]
    changes = [0.0] * (len(other_times) + 1)
    for time in times:
        first = bisect_left(other_times, time - _SAME_PERIOD)
        past = bisect_right(other_times, time + _SAME_PERIOD)
        if past - first < neighbours:
            first = bisect_left(middles, time)
            past = first + neighbours
        weight = 1 / (len(times) * (past - first))
        changes[first] += weight
        changes[past] -= weight
    return list(accumulate(changes[:-1]))


def _best_pair(ranked: Sequence[_Candidate]) -> _Candidate | None:
    """Return the pair that is more telling than any single value, if each of its two values adds to the other."""
    searched = {
        (single.comparison.saga_type, frozenset((single.values[0].field, field))): (
            single.comparison,
            (single.values[0].field, field),
        )
        for single in reversed(ranked[:_PAIRED_VALUES])
        for field in single.comparison.fields
        if field != single.values[0].field
    }
    pairs = [pair for comparison, fields in searched.values() for pair in _candidates(comparison, fields)]
    threshold = _log_threshold(len(pairs))
    for pair in sorted(pairs, key=attrgetter("log_p")):
        if pair.log_p >= ranked[0].log_p:
            break
        first, second = pair.values
        if _adds_to(pair.comparison, first, second, threshold) and _adds_to(pair.comparison, second, first, threshold):
            return pair
    return None


def _adds_to(comparison: Comparison, given: FieldValue, added: FieldValue, threshold: float) -> bool:
    """Say whether one value still stands out when only the sagas that have the other are compared."""
    selected = [saga for saga in comparison.selected if saga.values.get(given.field) == given.value]
    others = [saga for saga in comparison.others if saga.values.get(given.field) == given.value]
    narrowed = Comparison(comparison.saga_type, comparison.fields, selected, others)
    return any(each.values == (added,) and each.log_p <= threshold for each in _candidates(narrowed, (added.field,)))


def _with_shares(candidate: _Candidate) -> Telling | None:
    """Give a candidate its shares of all the sagas, or return None if too many lack its field for it to tell much."""
    comparison = candidate.comparison
    wanted = dict(candidate.values).items()
    count = sum(wanted <= saga.values.items() for saga in comparison.selected)
    weights = _weights(
        [saga.started_at for saga in comparison.selected], [saga.started_at for saga in comparison.others]
    )
    weighed = zip(comparison.others, weights, strict=True)
    baseline_share = round(sum(weight for saga, weight in weighed if wanted <= saga.values.items()), _DECIMALS)
    share = count / len(comparison.selected)
    if not is_far_more_common(share, baseline_share):
        return None
    return Telling(comparison.saga_type, candidate.values, count, share, baseline_share)
