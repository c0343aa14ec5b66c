"""Compares definition files with the active definitions. It changes nothing."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from enum import StrEnum

from saga_monitor.config.definition_files import check_formats_agree, check_nothing_hidden_is_shown, parse_definitions
from saga_monitor.config.definition_syntax import DefinitionFile
from saga_monitor.config.errors import InputError
from saga_monitor.domain.definition import Definition
from saga_monitor.domain.redaction import may_hide
from saga_monitor.domain.times import Micros
from saga_monitor.domain.values import fingerprint
from saga_monitor.domain.versions import matches_differently
from saga_monitor.services.definitions import ActiveDefinitions, SagaType


class ChangeKind(StrEnum):
    ADDED = "added"
    CHANGED = "changed"
    RENAMED = "renamed"
    """It takes over the type that its `renamed_from` names, and may have changed besides."""
    RESTORED = "restored"
    """It was retired, and is followed again."""
    RETIRED = "retired"


@dataclass(frozen=True)
class Change:
    """What is to become of one saga type."""

    kind: ChangeKind
    before: SagaType | None
    after: SagaType
    absorbs: tuple[str, ...] = ()
    """Former names under which the store has copies of its sagas, because it was first renamed without the key."""

    @property
    def saga_type(self) -> str:
        return self.after.definition.name

    @property
    def is_new_version(self) -> bool:
        return self.before is None or self.before.number != self.after.number

    @property
    def needs_rematch(self) -> bool:
        """Whether stored records may match differently afterwards, or must be found for the first time."""
        if self.kind == ChangeKind.RETIRED:
            return False
        if self.before is None or self.before.retired or self.kind == ChangeKind.RENAMED or self.absorbs:
            return True
        return matches_differently(self.before.definition, self.after.definition)

    @property
    def unhidden(self) -> list[str]:
        """The paths under `redact` that viewers see afterwards."""
        before = self.before.definition.redact if self.before else ()
        after = self.after.definition.redact
        # `may_hide` takes a `*` for any name, and a path with one is not hidden by a path that names one part of it.
        return [
            field.path
            for field in before
            if not any(may_hide(hidden, field) for hidden in after if hidden == field or not field.many)
        ]


def find_changes(
    definitions: ActiveDefinitions,
    files: Collection[DefinitionFile],
    now: Micros,
    *,
    prune: bool = False,
    retire: Collection[str] = (),
) -> list[Change]:
    """List the saga types that these files would add or change, by name, and then those that would be retired.

    `prune` retires every type that the files lack, and `retire` the named ones. Raises `InputError` where a file is
    wrong, alone or beside the definitions that stay.
    """
    parsed = parse_definitions(files)
    _check_renames(parsed.values())
    changes = []
    for name, (definition, file) in sorted(parsed.items()):
        _check_name_is_free(definitions, definition, file)
        proposed = SagaType(definition, file, 1, now, name, former_names=definition.renamed_from)
        if change := _change_of(definitions, proposed):
            changes.append(change)
    taken_over = {change.after.stored_as for change in changes}
    absorbed = {name for change in changes for name in change.absorbs}
    left = [each for name, each in definitions.types.items() if not (each.retired or name in {*parsed, *taken_over})]
    retiring = [each for each in left if prune or each.stored_as in {*retire, *absorbed}]
    together = [*parsed.values(), *((each.definition, each.file) for each in left if each not in retiring)]
    check_formats_agree(together)
    check_nothing_hidden_is_shown(together)
    return changes + [Change(ChangeKind.RETIRED, each, replace(each, retired=True)) for each in retiring]


def after_changes(definitions: ActiveDefinitions, changes: Iterable[Change]) -> ActiveDefinitions:
    """Return the definitions as they would be after these changes."""
    types = dict(definitions.types)
    for change in changes:
        types.pop(change.after.stored_as, None)
        types[change.saga_type] = change.after
    return ActiveDefinitions(definitions.version, types.values())


def has_same_content(one: DefinitionFile, other: DefinitionFile) -> bool:
    return content_digest(one) == content_digest(other)


def content_digest(file: DefinitionFile) -> str:
    """Return a digest that is equal for files that are one version. Names and line endings make no difference."""
    attachments = [part for name in sorted(file.attachments) for part in (name, file.attachments[name])]
    return fingerprint("\n".join(file.text.strip().splitlines()), file.topic_prefix, *attachments)


def _change_of(definitions: ActiveDefinitions, proposed: SagaType) -> Change | None:
    """Compare one proposed type with what the store has under its name, or else under a former one."""
    definition = proposed.definition
    former = [definitions.types[name] for name in definition.renamed_from if name in definitions.types]
    before = definitions.types.get(definition.name) or next(iter(former), None)
    if before is None:
        return Change(ChangeKind.ADDED, None, proposed)
    is_same = has_same_content(before.file, proposed.file)
    if is_same and not before.retired:
        return None
    names = (*before.former_names, before.stored_as, *definition.renamed_from)
    former_topics = (before.definition.former_topics | before.definition.topics) - definition.topics
    after = SagaType(
        definition=replace(definition, former_topics=former_topics),
        file=proposed.file,
        number=before.number if is_same else before.number + 1,
        applied_at=before.applied_at if is_same else proposed.applied_at,
        stored_as=before.stored_as,
        former_names=tuple(name for name in dict.fromkeys(names) if name != definition.name),
    )
    if before.stored_as != definition.name:
        kind = ChangeKind.RENAMED
    else:
        kind = ChangeKind.RESTORED if before.retired else ChangeKind.CHANGED
    absorbs = tuple(each.stored_as for each in former if each is not before)
    return Change(kind, before, after, absorbs)


def _check_renames(parsed: Collection[tuple[Definition, DefinitionFile]]) -> None:
    """Refuse a former name that another of the files still has, or claims too."""
    claimed_by = {definition.name: file for definition, file in parsed}
    for definition, file in parsed:
        for former in definition.renamed_from:
            other = claimed_by.setdefault(former, file)
            if other is not file:
                raise InputError(f"{file.name}:1: it is renamed from {former!r}, a name that {other.name} also has")


def _check_name_is_free(definitions: ActiveDefinitions, definition: Definition, file: DefinitionFile) -> None:
    """Refuse a file under a name that its type has left, which would list every saga twice."""
    name = definition.name
    present = definitions.present_name(name)
    if present != name and present in definitions.followed and present not in definition.renamed_from:
        raise InputError(
            f"{file.name}:1: the saga {name!r} was renamed to {present!r}. To take the old name again, add "
            f"'renamed_from: {present}'"
        )
