"""Finds steps that run once for each item without saying so, and steps whose `each` or `items` finds the wrong ones."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from saga_monitor.discovery import field_names
from saga_monitor.discovery.histories import Examples, History, gives
from saga_monitor.discovery.near_misses import suggest_field
from saga_monitor.discovery.remarks import Remark
from saga_monitor.discovery.stats import MAJORITY, NEARLY_ALWAYS, fraction
from saga_monitor.discovery.yaml_text import flow
from saga_monitor.domain.catalog import Catalog
from saga_monitor.domain.definition import Definition, Match, Signal, Step
from saga_monitor.domain.event import Event
from saga_monitor.domain.items import item_name, items_of
from saga_monitor.wording import counted

# Looking into a saga's records is slow, and more sagas than this would add nothing to a remark.
_MAX_SAGAS = 300
_MAX_ITEMS_SHOWN = 3
# Where neither a field's name nor a list vouches for it, repeats must be the rule. Duplicates are accidents, and rare.
_MIN_REPEATING_SAGAS = 3
_MIN_REPEATING_SHARE = 0.3
# A signal that comes just once in this many sagas with several items is meant for all of them.
_SAGAS_TO_SHOW_ONE_FOR_ALL = 3


@dataclass(frozen=True)
class _Repeat:
    """The different values that one field has in one saga's records of a step."""

    history: History
    values: list[str]
    is_answered: bool
    """Whether they are the outcomes' values. Otherwise only the commands differ so far."""
    is_commanded: bool
    """Whether a command named each of them, and so none is something that the step made up."""
    listing: tuple[str, str] | None
    """The topic and the path of a list that holds them all."""


def undeclared_items(catalog: Catalog, definition: Definition, histories: Sequence[History]) -> Iterator[Remark]:
    """Report each step without `each` that runs several times in a saga, for different items."""
    for step in definition.steps.values():
        if step.each:
            continue
        reached = [history for history in histories if _events(history, step, "started", "completed", "failed")]
        repeating = [history for history in reached if _is_repeated(history, step)]
        repeats: dict[str, list[_Repeat]] = defaultdict(list)
        for history in repeating[:_MAX_SAGAS]:
            for path, repeat in _repeats(history, step):
                repeats[path].append(repeat)
        # Past the limit, the sagas that were looked into stand for the others.
        scale = max(1, len(repeating) / _MAX_SAGAS)
        candidates = [path for path in repeats if _tells_items_apart(path, repeats[path], len(reached) / scale)]
        if candidates:
            path = max(candidates, key=lambda path: _rank(path, repeats[path]))
            yield _each_remark(catalog, step, path, repeats[path], len(reached), is_lower_bound=scale > 1)


def unnamed_items(catalog: Catalog, definition: Definition, histories: Sequence[History]) -> Iterator[Remark]:
    """Report the signals and the `items` of a step with `each` in which no item, or no known one, is found."""
    for step in definition.item_steps.values():
        sagas = [history for history in histories if _events(history, step, *step.signals)][:_MAX_SAGAS]
        named = {history: _named_items(history, step, *step.signals) for history in sagas}
        if any(named.values()):
            for signal in step.signals:
                yield from _silent_signal(catalog, step, signal, named)
        elif sagas:
            yield _absent_each(catalog, step, sagas)
        for match in step.items:
            yield from _empty_list(catalog, step, match, histories, named)
            yield from _foreign_list(catalog, step, match, named)


def _events(history: History, step: Step, *signals: str) -> list[Event]:
    return [event for event in history.events if gives(event, step.name, *signals)]


def _is_repeated(history: History, step: Step) -> bool:
    return len(_events(history, step, "completed", "failed")) > 1 or len(_events(history, step, "started")) > 1


def _repeats(history: History, step: Step) -> Iterator[tuple[str, _Repeat]]:
    """Yield each field in which the step's outcomes, or else its commands, differ within one saga."""
    commanded = _values_by_path(history, _events(history, step, "started"))
    answered = _values_by_path(history, _events(history, step, "completed", "failed"))
    succeeded = _values_by_path(history, _events(history, step, "completed"))
    results = {match.result.path for match in step.signals.get("completed", ()) if match.result}
    lists: dict[tuple[str, str], set[str]] | None = None
    for path in answered | commanded:
        # A failure and then a success for something else may be a second choice, unless the field names an item.
        outcomes = (answered if field_names.names_item(path) else succeeded).get(path, [])
        values = outcomes if len(outcomes) > 1 else commanded.get(path, [])
        if len(values) <= 1 or (path in results and not field_names.names_item(path)):
            continue
        lists = _lists_in(history, step) if lists is None else lists
        is_commanded = any(set(values) <= set(others) for others in commanded.values())
        listing = next((place for place, listed in lists.items() if set(values) <= listed), None)
        yield path, _Repeat(history, values, len(outcomes) > 1, is_commanded, listing)


def _values_by_path(history: History, events: list[Event]) -> dict[str, list[str]]:
    values: dict[str, dict[str, None]] = defaultdict(dict)
    for event in events:
        for path, text in field_names.identifying_fields(history.flat(event)).items():
            values[path][text] = None
    return {path: list(texts) for path, texts in values.items()}


def _lists_in(history: History, step: Step) -> dict[tuple[str, str], set[str]]:
    """Return the values in each list, by topic and path, of the records that came before the step's own."""
    lists: dict[tuple[str, str], set[str]] = defaultdict(set)
    for event in history.events:
        if gives(event, step.name, *step.signals):
            break
        for path, text in field_names.listed_values(event.value):
            lists[event.record.topic, path].add(text)
    return lists


def _tells_items_apart(path: str, repeats: list[_Repeat], sagas: float) -> bool:
    """Tell whether a field that differs between a step's records names their items, and not their attempts."""
    if field_names.names_item(path) or _is_listed(repeats):
        return True
    answered = [repeat for repeat in repeats if repeat.is_answered]
    if field_names.names_effect(path) or len(answered) < max(_MIN_REPEATING_SAGAS, _MIN_REPEATING_SHARE * sagas):
        return False
    uses = Counter(value for repeat in answered for value in repeat.values)
    comes_from_a_catalogue = fraction(count > 1 for count in uses.values()) > MAJORITY
    return comes_from_a_catalogue or all(repeat.is_commanded for repeat in answered)


def _is_listed(repeats: list[_Repeat]) -> bool:
    return fraction(repeat.listing for repeat in repeats) > MAJORITY


def _rank(path: str, repeats: list[_Repeat]) -> tuple[object, ...]:
    """Prefer the field that commands and replies share, that tells most items apart, and that reads as an item's."""
    is_shared = any(repeat.is_answered and repeat.is_commanded for repeat in repeats)
    told_apart = sum(len(repeat.values) for repeat in repeats)
    return is_shared, told_apart, _is_listed(repeats), field_names.names_item(path), not path.startswith("$")


def _each_remark(
    catalog: Catalog, step: Step, path: str, repeats: list[_Repeat], sagas: int, *, is_lower_bound: bool
) -> Remark:
    example = max(repeats, key=lambda repeat: repeat.is_answered)
    definition = example.history.definition
    examples = Examples.of(catalog, example.history)
    name = examples.masked(path)
    observation = (
        f"Step {step.name} {'completes' if example.is_answered else 'starts'} several times for different items, in "
        f"{'at least ' if is_lower_bound else ''}{len(repeats):,} of {counted(sagas, 'saga')}. For example, "
        f"{examples.value(example.history.saga_id)} has {name} "
        f"{examples.values(example.values[:_MAX_ITEMS_SHOWN], path)}."
    )
    advice = f"Add `each: {flow(name)}` to the step, or one item's answer, or its undoing, counts for all."
    if example.listing and _is_listed(repeats):
        topic, list_path = example.listing
        advice += f" The items to wait for are in {examples.masked(list_path)} on {topic}: name that under `items`."
    if examples.hides(path):
        advice += f" Pages show the items, so {name} must first leave `redact`."
    return Remark(definition.name, observation, advice, "each", step.name)


def _named_items(history: History, step: Step, *signals: str) -> set[str]:
    return {item for event in _events(history, step, *signals) for item in items_of(step.each, event)}


def _silent_signal(catalog: Catalog, step: Step, signal: Signal, named: dict[History, set[str]]) -> Iterator[Remark]:
    """Report a signal that never names an item, unless the traffic shows that one record is meant for them all."""
    sagas = [history for history in named if _events(history, step, signal)]
    if not sagas or any(_named_items(history, step, signal) for history in sagas):
        return
    holders = Counter(
        path
        for history in sagas
        for path, texts in _values_by_path(history, _events(history, step, signal)).items()
        if named[history].issuperset(texts)
    )
    holder = next((path for path, count in holders.most_common(1) if count > MAJORITY * len(sagas)), None)
    with_several = [history for history in sagas if len(named[history]) > 1]
    comes_for_each = fraction(len(_events(history, step, signal)) > 1 for history in with_several) > MAJORITY
    if not (holder or comes_for_each) and len(with_several) >= _SAGAS_TO_SHOW_ONE_FOR_ALL:
        return
    example = (with_several or sagas)[0]
    examples = Examples.of(catalog, example)
    paths = [field.path for field in step.each]
    observation = (
        f"Step {step.name}: no `{signal}` record has {' or '.join(paths)}, though its other signals do, so each one "
        f"counts for all the items. For example, {examples.value(example.saga_id)} on "
        f"{_events(example, step, signal)[0].record.topic}."
    )
    if holder:
        name = examples.masked(holder)
        advice = f"They name their item in {name}: write `each: {flow([*paths, name])}`."
    else:
        advice = "Unless one record is meant for all, add the field that names their item to `each`."
    is_hint = not (holder or comes_for_each)
    yield Remark(example.definition.name, observation, advice, "each", step.name, is_hint)


def _absent_each(catalog: Catalog, step: Step, sagas: list[History]) -> Remark:
    example = max(sagas, key=lambda history: len(_events(history, step, *step.signals)))
    examples = Examples.of(catalog, example)
    records = [example.flat(event) for event in _events(example, step, *step.signals)]
    hint = suggest_field(step.each[0], records)
    if not hint and (path := next((path for path, _ in _repeats(example, step) if field_names.names_item(path)), None)):
        hint = f" Did you mean {flow(path)}?"
    observation = (
        f"Step {step.name}: none of its records in {counted(len(sagas), 'saga')} has "
        f"{' or '.join(field.path for field in step.each)}, so each one counts for all the items. "
        f"For example, {examples.value(example.saga_id)} on {records[0].topic}."
    )
    advice = f"Give `each` the field that names a record's item.{examples.masked(hint)}"
    return Remark(example.definition.name, observation, advice, "each", step.name)


def _empty_list(
    catalog: Catalog, step: Step, match: Match, histories: Sequence[History], named: dict[History, set[str]]
) -> Iterator[Remark]:
    """Report a match of `items` whose records list nothing."""
    fired = [
        (history, event)
        for history in histories
        for event in history.events
        if any(route.match == match for route in event.routes)
    ]
    if not (fired and match.lists):
        return
    field = match.lists.field
    if any(items_of([field], event) for _, event in fired):
        return
    example, event = max(fired, key=lambda pair: bool(named.get(pair[0])))
    examples = Examples.of(catalog, example)
    observation = (
        f"Step {step.name}: none of {counted(len(fired), 'record')} on {match.topic} lists an item at {field.path}, "
        f"so an item that is never started is not waited for. For example, {examples.value(example.saga_id)}."
    )
    advice = "Give `items` the `field` that lists them."
    items = named.get(example, set())
    if path := next((path for path, text in field_names.listed_values(event.value) if text in items), None):
        advice += f" Did you mean {examples.masked(path)}?"
    yield Remark(example.definition.name, observation, advice, "items", step.name)


def _foreign_list(catalog: Catalog, step: Step, match: Match, named: dict[History, set[str]]) -> Iterator[Remark]:
    """Report a match of `items` that in most sagas lists none of the items that the step's records name."""
    if not match.lists:
        return
    field = match.lists.field
    listings = {
        history: (event, listed)
        for history, items in named.items()
        for event in history.events
        if items and any(route.match == match for route in event.routes) and (listed := items_of([field], event))
    }
    # Where several matches each list a part, the items of one may not have started yet.
    foreign = [history for history in listings if named[history].isdisjoint(listings[history][1])]
    if len(foreign) <= (MAJORITY if len(step.items) == 1 else NEARLY_ALWAYS) * len(listings):
        return
    example = max(foreign, key=lambda history: len(named[history]))
    event, listed = listings[example]
    examples = Examples.of(catalog, example)
    each_path = step.each[0].path
    observation = (
        f"Step {step.name}: in {len(foreign):,} of {counted(len(listings), 'saga')}, `items` lists none of the items "
        f"that its records name, so it waits for items that never come. For example, "
        f"{examples.value(example.saga_id)} lists {examples.values(listed[:_MAX_ITEMS_SHOWN], field.path)} at "
        f"{field.path}, and has {each_path} {examples.values(sorted(named[example])[:_MAX_ITEMS_SHOWN], each_path)}."
    )
    right_list = _path_holding(named[example], field_names.listed_values(event.value))
    own_fields = (example.flat(own).fields.items() for own in _events(example, step, *step.signals))
    right_each = _path_holding(set(listed), (pair for fields in own_fields for pair in fields))
    has_better_name = field_names.names_item(right_each or "") and not field_names.names_item(each_path)
    meant: str | None
    if right_each and (has_better_name or not right_list):
        key, meant, advice = "each", right_each, "Give `each` the field that holds the listed items."
    else:
        key, meant, advice = "items", right_list, "Give `items` the `field` that lists what `each` names."
    if meant:
        advice += f" Did you mean {examples.masked(meant)}?"
    yield Remark(example.definition.name, observation, advice, key, step.name, explains_waits=True)


def _path_holding(items: set[str], values: Iterable[tuple[str, str | None]]) -> str | None:
    """Return the path under which most of these items are found, if any is."""
    hits = dict.fromkeys((path, text) for path, text in values if text and item_name(text) in items)
    return next((path for path, _ in Counter(path for path, _ in hits).most_common(1)), None)
