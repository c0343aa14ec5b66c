"""Writes the result of `verify` for people, and as JSON."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from saga_monitor.discovery.stats import group_by
from saga_monitor.domain.runs import with_run
from saga_monitor.domain.states import SagaState
from saga_monitor.domain.times import iso
from saga_monitor.domain.verdict import saga_object
from saga_monitor.verification.problems import Problem, ProblemKind, place_of
from saga_monitor.verification.result import Result, VerifiedSaga
from saga_monitor.wording import counted, listed

# A broken service fails every saga alike, and a build's log must stay readable. The other reports have them all.
_MAX_SAGAS_DESCRIBED = 50


def text_lines(result: Result) -> Iterator[str]:
    """Yield the sagas that have problems, and the paths of each type. Text from records is not yet escaped."""
    for saga in result.faulty[:_MAX_SAGAS_DESCRIBED]:
        yield f"{saga.saga_type} {saga.name}: {saga.judged.verdict.state}"
        yield from (f"  {line}" for line in saga_lines(saga))
        yield ""
    if others := result.faulty[_MAX_SAGAS_DESCRIBED:]:
        yield f"And {counted(len(others), 'more saga')}, which --json and --junit describe in full:"
        yield from (f"  {saga.saga_type} {saga.name}: {problem_labels(saga)}" for saga in others)
        yield ""
    sagas = group_by(result.sagas, lambda saga: saga.saga_type)
    for saga_type, paths in group_by(result.paths, lambda path: path.saga_type).items():
        taken = sum(bool(path.sagas) for path in paths)
        yield f"{saga_type}: {_by_state(sagas.get(saga_type, []))}; {taken} of {counted(len(paths), 'path')} taken"
        yield from (f"  {f'{path.sagas:,}' if path.sagas else 'never':>7}  {path.text}" for path in paths)
        yield ""
    outcomes = ", ".join(f"{count:,} {outcome}" for outcome, count in result.records.items())
    yield f"{counted(sum(result.records.values()), 'record')}: {outcomes}"


def saga_lines(saga: VerifiedSaga) -> Iterator[str]:
    """Yield a saga's problems, and where it stands."""
    verdict = saga.judged.verdict
    last = saga.judged.history.events[-1].record
    yield from (f"{_label(problem)}: {problem.text}" for problem in saga.problems)
    yield "steps: " + " ".join(f"{name}={status}" for name, status in verdict.shape.steps.items())
    yield f"last record: {iso(last.time)}, in {place_of(last)}"
    if saga.began_earlier:
        yield f"It began before --since, at {iso(verdict.started_at)}."


def problem_labels(saga: VerifiedSaga) -> str:
    return ", ".join(dict.fromkeys(map(_label, saga.problems)))


def conclusion(result: Result) -> str:
    """Say in one line whether the build passes, and why."""
    warnings = counted(len(result.gaps), "warning")
    if result.passed:
        found = f"{counted(len(result.sagas), 'saga')} ended with no problem" if result.sagas else "no saga was seen"
        return f"PASSED with {warnings}, which --strict would fail: {found}." if result.gaps else f"PASSED: {found}."
    reasons = []
    if result.faulty:
        sagas = Counter(kind for saga in result.faulty for kind in {problem.kind for problem in saga.problems})
        wordings = {
            ProblemKind.UNFINISHED: "unfinished",
            ProblemKind.DEAD_LETTER: "with an open dead letter",
            ProblemKind.FINDING: "with a finding",
        }
        kinds = ", ".join(f"{sagas[kind]:,} {wording}" for kind, wording in wordings.items() if sagas[kind])
        reasons.append(f"{len(result.faulty):,} of {counted(len(result.sagas), 'saga')} ({kinds})")
    if result.strict and result.gaps:
        reasons.append(f"{warnings} under --strict")
    if result.all_paths and result.never_taken:
        reasons.append(f"{counted(len(result.never_taken), 'path')} never taken under --all-paths")
    return f"FAILED: {listed(reasons)}."


def json_object(result: Result) -> dict[str, Any]:
    return {
        "passed": result.passed,
        "sagas": [_saga_object(saga) for saga in result.sagas],
        "paths": [
            {"type": path.saga_type, "kind": path.kind, "step": path.step, "text": path.text, "sagas": path.sagas}
            for path in result.paths
        ],
        "warnings": [asdict(gap) for gap in result.gaps],
        "records": result.records,
    }


def _saga_object(saga: VerifiedSaga) -> dict[str, Any]:
    history = saga.judged.history
    letters = sum(problem.kind == ProblemKind.DEAD_LETTER for problem in saga.problems)
    common = with_run(saga_object(saga.saga_type, history.saga_id, saga.judged.verdict, letters), history.run)
    return common | {"began_earlier": saga.began_earlier, "problems": [asdict(problem) for problem in saga.problems]}


def _label(problem: Problem) -> str:
    return f"finding {problem.finding}" if problem.finding else problem.kind.replace("_", " ")


def _by_state(sagas: list[VerifiedSaga]) -> str:
    states = Counter(saga.judged.verdict.state for saga in sagas)
    by_state = ", ".join(f"{states[state]:,} {state}" for state in SagaState if states[state])
    return f"{counted(len(sagas), 'saga')} ({by_state})" if sagas else "no saga"
