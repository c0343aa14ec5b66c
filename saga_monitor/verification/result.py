"""Puts together what `verify` found, and decides whether the build passes."""

from dataclasses import dataclass
from functools import cached_property

from saga_monitor.discovery.coverage import JudgedSaga
from saga_monitor.discovery.stats import group_by
from saga_monitor.verification.gaps import Gap, gaps_in
from saga_monitor.verification.paths import Path, paths_of
from saga_monitor.verification.problems import Problem, problems_of
from saga_monitor.verification.traffic import Traffic


@dataclass(frozen=True)
class VerifiedSaga:
    judged: JudgedSaga
    problems: list[Problem]
    began_earlier: bool
    """It began before `--since`, and is judged with its records from then."""

    @property
    def saga_type(self) -> str:
        return self.judged.history.definition.name

    @property
    def name(self) -> str:
        history = self.judged.history
        return history.saga_id if history.run is None else f"{history.saga_id} (run {history.run})"


@dataclass(frozen=True)
class Result:
    sagas: list[VerifiedSaga]
    paths: list[Path]
    gaps: list[Gap]
    records: dict[str, int]
    """How many were matched, unmatched and unreadable."""
    strict: bool
    """A gap fails the build."""
    all_paths: bool
    """A path that no saga took fails the build."""

    @cached_property
    def faulty(self) -> list[VerifiedSaga]:
        return [saga for saga in self.sagas if saga.problems]

    @property
    def never_taken(self) -> list[Path]:
        return [path for path in self.paths if not path.sagas]

    @property
    def passed(self) -> bool:
        return not (self.faulty or (self.strict and self.gaps) or (self.all_paths and self.never_taken))


def verify_traffic(traffic: Traffic, *, strict: bool = False, all_paths: bool = False) -> Result:
    catalog = traffic.coverage.catalog
    sagas = traffic.sagas
    by_type = group_by(sagas, lambda saga: saga.history.definition)
    outcomes = traffic.coverage.replay.outcomes
    return Result(
        sagas=[VerifiedSaga(saga, list(problems_of(catalog, saga)), traffic.began_earlier(saga)) for saga in sagas],
        paths=[path for each in catalog.definitions.values() for path in paths_of(each, by_type.get(each, []))],
        gaps=gaps_in(traffic, sagas),
        records={outcome: outcomes[outcome] for outcome in ("matched", "unmatched", "unreadable")},
        strict=strict,
        all_paths=all_paths,
    )
