"""Compares a set of sagas with their types' other sagas, to find the dimension values that it has in common."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

from saga_monitor.domain.telling_values import (
    MIN_SAGAS,
    Comparison,
    Observation,
    Telling,
    find_telling_values,
    is_far_more_common,
)
from saga_monitor.services.definitions import ActiveDefinitions
from saga_monitor.services.sagas.counts import SagaCounts
from saga_monitor.services.sagas.queries import SagaFilter
from saga_monitor.store import saga_samples
from saga_monitor.store.columns import MAX_BIGINT, dimension_fragment, split_dimensions
from saga_monitor.store.saga_samples import Neighbour, SampledSaga

SAMPLE_SIZE = 600
"""With so many sagas a share is right to about four points, and a difference that matters is rarely missed."""
# A type with up to this many sagas is read whole. Of a larger one, runs of sagas are read around the set's times.
_SMALL_TYPE = 2000
_RUNS = 8
_RUN_LENGTH = 100
# With fewer others than this among those runs, the sagas before and after the set are read too.
_ENOUGH_OTHERS = 100
# Up to this many sagas of a type can be counted in a few milliseconds, which makes a baseline share exact.
_COUNTABLE_TYPE = 10_000
# A set reaches beyond its sample's first and last saga, but rarely by more than this many of the sample's gaps.
_GAPS_BEYOND_SAMPLE = 8


class Compared(StrEnum):
    """Whether a set could be compared with other sagas. Only then does it mean something that no value stands out."""

    YES = "compared"
    NO_DIMENSIONS = "no_dimensions"
    """None of its sagas has a dimension that the filter leaves open."""
    TOO_FEW = "too_few_sagas"
    NO_OTHERS = "no_other_sagas"


@dataclass(frozen=True)
class SagaSet:
    """The sagas that a filter finds, or a sample of them."""

    saga_filter: SagaFilter
    sagas: Sequence[SampledSaga]
    count: int
    """Of the whole set."""
    find_members: Callable[[Collection[int]], set[int]]
    """Returns those of some row ids that are in the set."""

    @property
    def is_sample(self) -> bool:
        return len(self.sagas) < self.count

    @property
    def scale(self) -> float:
        """How many sagas of the set each of `sagas` stands for."""
        return self.count / len(self.sagas) if self.sagas else 1


@dataclass(frozen=True)
class InCommon:
    """The values that stand out in a set."""

    compared: Compared
    values: Sequence[Telling] = ()
    """The most telling first."""
    pair: Telling | None = None


def find_in_common(definitions: ActiveDefinitions, saga_set: SagaSet, counts: SagaCounts) -> InCommon:
    """Find the dimension values that are far more common in the set than among the other sagas of the same type."""
    sample = saga_samples.thinned(sorted(saga_set.sagas), SAMPLE_SIZE)
    by_type: dict[str, list[SampledSaga]] = defaultdict(list)
    for saga in sample:
        by_type[saga.type].append(saga)
    fields = {name: _open_fields(definitions, saga_set.saga_filter, name, sagas) for name, sagas in by_type.items()}
    if not any(fields.values()):
        return InCommon(Compared.NO_DIMENSIONS)
    saga_types = sorted(name for name, sagas in by_type.items() if fields[name] and len(sagas) >= MIN_SAGAS)
    if not saga_types:
        return InCommon(Compared.TOO_FEW)

    if counts.count(saga_set.saga_filter.type) <= saga_set.count:
        return InCommon(Compared.NO_OTHERS)
    others = {
        name: _others(saga_set, name, counts.count(name), len(by_type[name]) / len(sample)) for name in saga_types
    }
    if not any(others.values()):
        return InCommon(Compared.NO_OTHERS)

    found = find_telling_values(
        [Comparison(name, fields[name], _observed(by_type[name]), _observed(others[name])) for name in saga_types]
    )
    tellings = [*found.values, *filter(None, [found.pair])]
    recounted: dict[Telling, Telling] = {}
    for name in {telling.saga_type for telling in tellings}:
        of_type = [telling for telling in tellings if telling.saga_type == name]
        recounted.update(zip(of_type, _recount(saga_set, of_type, counts.count(name)), strict=True))
    pair = recounted[found.pair] if found.pair else None
    return InCommon(Compared.YES, [recounted[telling] for telling in found.values], pair)


def _open_fields(
    definitions: ActiveDefinitions, saga_filter: SagaFilter, saga_type: str, sagas: Sequence[SampledSaga]
) -> list[str]:
    """Return the type's dimensions, less those that the filter fixes: that they stand out is no news."""
    if saga_type not in definitions.known or not any(saga.dimensions for saga in sagas):
        return []
    definition = definitions.known[saga_type]
    fixed = {name for name, values in saga_filter.values_by_field.items() if len(values) == 1}
    if saga_filter.q:
        for field in definition.search:
            fragment = dimension_fragment(field.path, saga_filter.q)
            if all(fragment in (saga.dimensions or "") for saga in sagas):
                fixed.add(field.path)
    return [field.path for field in definition.dimensions if field.path not in fixed]


def _others(saga_set: SagaSet, saga_type: str, type_size: int, share: float) -> list[Neighbour]:
    """Return sagas of a type that are not in the set, and that started at about the same times.

    `share` is the type's part of the set, and so of the rows that may be read.
    """
    if type_size <= _SMALL_TYPE:
        return _outside(saga_set, [saga_samples.started_before(saga_type, MAX_BIGINT, _SMALL_TYPE)])
    times = sorted(saga.started_at for saga in saga_set.sagas if saga.type == saga_type)
    runs = max(2, round(_RUNS * share))
    starts = {times[len(times) * (2 * run + 1) // (2 * runs)] for run in range(runs)}
    others = _outside(saga_set, [saga_samples.started_from(saga_type, start, _RUN_LENGTH) for start in starts])
    if len(others) >= _ENOUGH_OTHERS:
        return others

    # In a full outage every saga of its time is in the set, which leaves only those before and after it.
    gaps = min(_GAPS_BEYOND_SAMPLE, len(times) - 1) if saga_set.is_sample else 0
    earliest = times[0] - (times[gaps] - times[0])
    latest = times[-1] + (times[-1] - times[-1 - gaps])
    before = [saga_samples.started_before(saga_type, end, _RUN_LENGTH) for end in {times[0], earliest}]
    after = [saga_samples.started_from(saga_type, start + 1, _RUN_LENGTH) for start in {times[-1], latest}]
    return _outside(saga_set, [others, *before, *after])


def _outside(saga_set: SagaSet, runs: list[list[Neighbour]]) -> list[Neighbour]:
    """Return the sagas of these runs that are not in the set, each once."""
    sagas = {saga.id: saga for run in runs for saga in run}
    in_set = saga_set.find_members(sagas.keys())
    return [sagas[saga_id] for saga_id in sorted(sagas.keys() - in_set)]


def _observed(sagas: Iterable[SampledSaga | Neighbour]) -> list[Observation]:
    return [Observation(saga.started_at, split_dimensions(saga.dimensions)) for saga in sagas]


def _recount(saga_set: SagaSet, tellings: Sequence[Telling], type_size: int) -> list[Telling]:
    """Replace the figures of one type's values, which come from samples, by exact ones where those are cheap."""
    saga_type = tellings[0].saga_type
    columns = Counter(saga.dimensions or "" for saga in saga_set.sagas if saga.type == saga_type)
    size = columns.total()
    wanted = [[dimension_fragment(*value) for value in telling.values] for telling in tellings]
    hits = [_count_with(columns, fragments) for fragments in wanted]
    recounted = [
        replace(telling, count=round(count * saga_set.scale), share=count / size)
        for telling, count in zip(tellings, hits, strict=True)
    ]
    if saga_set.is_sample or type_size > _COUNTABLE_TYPE:
        return recounted

    total, hits_in_type = saga_samples.count_with_dimensions(saga_type, wanted)
    for index, telling in enumerate(recounted):
        baseline_share = max(hits_in_type[index] - telling.count, 0) / max(total - size, 1)
        # A value that used to be the usual one stands out only against the sagas of the set's own time.
        if is_far_more_common(telling.share, baseline_share):
            recounted[index] = replace(telling, baseline_share=baseline_share)
    return recounted


def _count_with(columns: Counter[str], fragments: Sequence[str]) -> int:
    """Count the sagas whose column of dimensions has all these fragments."""
    matching: Iterable[str] = columns
    for fragment in fragments:
        matching = [column for column in matching if fragment in column]
    return sum(columns[column] for column in matching)
