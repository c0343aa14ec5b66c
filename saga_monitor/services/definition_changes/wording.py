"""Puts a forecast into a person's words, with what it could not count."""

from collections.abc import Collection, Iterator

from saga_monitor.domain.definition import Definition
from saga_monitor.domain.shape import STATES
from saga_monitor.domain.versions import KeptBecause
from saga_monitor.services.definition_changes.forecast import MAX_EXAMPLES, Effect, Forecast, Tally
from saga_monitor.services.definition_changes.new_matches import NewMatches
from saga_monitor.services.definition_changes.samples import Group
from saga_monitor.services.definition_changes.sentences import (
    Example,
    Sentence,
    SentenceKind,
    named,
    rounded,
    tallied,
)
from saga_monitor.wording import counted, listed

# What follows "12 open sagas would", in the order in which a plan says it.
_PREDICATES = {
    SentenceKind.WOULD_REOPEN: "be reopened, from {0} to {1}",
    SentenceKind.WOULD_WAIT: "wait for {0}",
    SentenceKind.WOULD_BE_STUCK: "be stuck at once",
    SentenceKind.WOULD_END: "end as {0}",
    SentenceKind.WOULD_CHANGE_STATE: "go from {0} to {1}",
    SentenceKind.WOULD_GET_FINDING: "get the finding {0}",
    SentenceKind.WOULD_LOSE_RECORDS: "lose records that no longer match",
    SentenceKind.WOULD_VANISH: "be left with no signal, and no longer be listed",
    SentenceKind.NO_LONGER_STUCK: "no longer be stuck",
    SentenceKind.WOULD_LOSE_FINDING: "lose the finding {0}",
    SentenceKind.NEW_SAGAS: "become a saga",
    SentenceKind.KEEPS_VERSION: "keep {their} version, because the new one would {0}",
    SentenceKind.UNAFFECTED: "stay as {they_are}",
}
_REASONS: dict[str, str] = {
    KeptBecause.DROPS_RECORDS: "drop some of {their} records",
    KeptBecause.REOPENS: "reopen {them}",
    KeptBecause.ADDS_FINDING: "give {them} a finding",
}
_SUBJECTS = {Group.OPEN: "open saga", Group.ENDED: "ended saga", Group.NO_SIGNAL: "stored id"}
_SINGULAR = {"their": "its", "them": "it", "they_are": "it is"}
_PLURAL = {"their": "their", "them": "them", "they_are": "they are"}


def describe_effects(forecast: Forecast, *, show_new_ids: bool) -> list[Sentence]:
    """Say what would happen to the stored sagas, the open ones first, and to the records that would newly match."""
    groups, kinds = list(Group), list(_PREDICATES)
    effects = sorted(forecast.effects, key=lambda each: (groups.index(each.group), kinds.index(each.kind), each.detail))
    sentences = [_effect(effect, forecast.effects[effect]) for effect in effects]
    return [*sentences, *_new_matches(forecast.new_matches, show_ids=show_new_ids)]


def describe_limits(forecast: Forecast, unread_topics: Collection[str]) -> Iterator[Sentence]:
    """Say where the counts are estimates, and what they leave out."""
    for group, sample in forecast.samples.items():
        if not sample.is_complete:
            text = (
                f"The counts of {_SUBJECTS[group]}s are scaled from a sample of {len(sample.ids):,} among "
                f"{sample.total:,}. What would happen to only a few may be missed."
            )
            yield Sentence(SentenceKind.SAMPLED, text)
    matches = forecast.new_matches
    if not matches.is_complete:
        text = (
            f"Of about {rounded(matches.total):,} stored records that it could newly match, the newest "
            f"{matches.read:,} were tried, and their counts are scaled. An older one is taken into account only where "
            "it belongs to no saga and has the Kafka key of one, so some sagas may be further on than this plan says."
        )
        yield Sentence(SentenceKind.SAMPLED, text)
    if unread_topics:
        text = (
            f"The monitor has not been reading {named('topic', unread_topics)}, so the effect of the records there "
            "is unknown. The counts assume that there are none."
        )
        yield Sentence(SentenceKind.UNREAD_TOPICS, text)
    if any(effect.kind == SentenceKind.KEEPS_VERSION for effect in forecast.effects):
        text = (
            "A saga that keeps its version stays as it ended. If the old definition was simply wrong, "
            "`saga-monitor rebuild` judges the ended sagas afresh too."
        )
        yield Sentence(SentenceKind.REBUILD_HINT, text)


def describe_regrouping(before: Definition, after: Definition, *, rematch: bool) -> Iterator[Sentence]:
    """Say that records may move from one saga to another, which a plan does not follow."""
    if before.id != after.id or _ids_differ(before, after):
        text = (
            "Ids are read differently, so sagas may be parted or joined. Each is judged here by the records that it "
            "would keep. The sagas that its other records would go to are not counted."
        )
        yield Sentence(SentenceKind.NOT_COUNTED, text)
    if before.reused_ids != after.reused_ids or (after.reused_ids and (rematch or before is not after)):
        text = "The runs of an id may be parted or joined, which is not counted. Each is judged here as it is stored."
        yield Sentence(SentenceKind.NOT_COUNTED, text)


def _ids_differ(before: Definition, after: Definition) -> bool:
    """Say whether records that both versions pick would get other ids, or the links between ids would differ."""
    old_links, new_links = (
        {(match, match.alias) for _, _, match in each.matches() if match.alias} for each in (before, after)
    )
    old_ids, new_ids = (
        {(match.topic, match.where, match.has, match.lacks): match.id for _, _, match in each.matches()}
        for each in (before, after)
    )
    return old_links != new_links or any(old_ids[picks] != new_ids[picks] for picks in old_ids.keys() & new_ids.keys())


def _effect(effect: Effect, tally: Tally) -> Sentence:
    pronouns = _SINGULAR if tally.count == 1 else _PLURAL
    detail = effect.detail
    if effect.kind == SentenceKind.KEEPS_VERSION:
        detail = (_REASONS[detail[0]].format(**pronouns),)
    subject = tallied(tally.count, _SUBJECTS[effect.group], estimated=tally.estimated)
    if effect.group == Group.NO_SIGNAL:
        subject += " with no signal so far"
    text = f"{subject} would {_PREDICATES[effect.kind].format(*detail, **pronouns)}."
    examples = () if effect.kind == SentenceKind.UNAFFECTED else tuple(tally.examples)
    return Sentence(effect.kind, text, tally.count, examples)


def _new_matches(matches: NewMatches, *, show_ids: bool) -> Iterator[Sentence]:
    estimated = not matches.is_complete
    if additions := round(matches.additions):
        text = f"{tallied(additions, 'stored record', estimated=estimated)} would newly match, and join existing sagas."
        yield Sentence(SentenceKind.RECORDS_ADDED, text, additions)
    if not matches.new_sagas:
        return
    examples = tuple(Example(saga_id) for saga_id, _ in matches.new_sagas[-MAX_EXAMPLES:]) if show_ids else ()
    records = tallied(round(matches.new_records), "stored record", estimated=estimated)
    sagas = counted(len(matches.new_sagas), "new saga")
    if estimated:
        # Any of them may have older records, which were not read.
        text = f"{records} would make at least {sagas}, whose states are unknown."
        yield Sentence(SentenceKind.NEW_SAGAS, text, examples=examples)
        return
    by_state = matches.new_states
    states = listed(f"{by_state[state]:,} {state}" for state in STATES if by_state[state])
    text = f"{records} would make {sagas}: {states}."
    if stuck := sum(verdict.stuck for _, verdict in matches.new_sagas):
        text += f" {stuck:,} would be stuck at once."
    yield Sentence(SentenceKind.NEW_SAGAS, text, len(matches.new_sagas), examples)
