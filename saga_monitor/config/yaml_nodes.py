"""YAML read as text with its line numbers, so that `NO`, `on` and `007` stay what was written."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NoReturn

import yaml

from saga_monitor.config.errors import InputError, did_you_mean

MAX_FILE_BYTES = 1024 * 1024
_DEEPEST = 30
_NULL = "tag:yaml.org,2002:null"
_MERGE = "tag:yaml.org,2002:merge"


@dataclass(frozen=True)
class Node:
    file: str
    yaml: yaml.Node
    name: str
    """What messages call it."""

    def refuse(self, cause: str) -> NoReturn:
        raise InputError(f"{self.file}:{self.yaml.start_mark.line + 1}: {cause}")

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.yaml, yaml.MappingNode)

    @property
    def is_list(self) -> bool:
        return isinstance(self.yaml, yaml.SequenceNode)

    @property
    def is_null(self) -> bool:
        return bool(self.yaml.tag == _NULL)

    @property
    def is_unquoted(self) -> bool:
        return isinstance(self.yaml, yaml.ScalarNode) and not self.yaml.style

    def text(self, *, may_be_empty: bool = False) -> str:
        if not isinstance(self.yaml, yaml.ScalarNode):
            self.refuse(f"{self.name} must be a single value, not a {'list' if self.is_list else 'mapping'}")
        if self.is_null or not (self.yaml.value or may_be_empty):
            self.refuse(f"{self.name} has no value")
        return str(self.yaml.value).encode("utf-8", "backslashreplace").decode()

    def choice(self, choices: Collection[str]) -> str:
        text = self.text()
        if text not in choices:
            self.refuse(f"{self.name} cannot be {text!r}. {did_you_mean(text, choices)}")
        return text

    def flag(self) -> bool:
        words = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
        if self.text().lower() not in words:
            self.refuse(f"{self.name} must be true or false, not {self.text()!r}")
        return words[self.text().lower()]

    def items(self, *, may_be_empty: bool = False) -> list["Node"]:
        """The entries of a list. A lone value is a list of one."""
        if not self.is_list:
            return [] if self.is_null and may_be_empty else [self]
        if not self.yaml.value and not may_be_empty:
            self.refuse(f"{self.name} is an empty list")
        return [Node(self.file, item, self.name) for item in self.yaml.value]

    def entries(self) -> dict[str, tuple["Node", "Node"]]:
        """A mapping's keys and values by the key's text, with `<<` merged in."""
        if not self.is_mapping:
            self.refuse(f"{self.name} must be a mapping of keys to values")
        merged: dict[str, tuple[Node, Node]] = {}
        own: dict[str, tuple[Node, Node]] = {}
        for raw_key, raw_value in self.yaml.value:
            key = Node(self.file, raw_key, "a key")
            value = Node(self.file, raw_value, repr(key.text()))
            if raw_key.tag == _MERGE:
                for source in value.items():
                    merged = source.entries() | merged
            elif key.text() in own:
                key.refuse(f"{key.text()!r} is written twice in {self.name}")
            else:
                own[key.text()] = key, value
        return merged | own

    def mapping(self, allowed: Collection[str], required: Collection[str] = ()) -> dict[str, "Node"]:
        """The values of a mapping with fixed keys. Keys that start with `x-` are the user's own."""
        entries = self.entries()
        for name, (key, _) in entries.items():
            if name not in allowed and not name.startswith("x-"):
                key.refuse(f"unknown key {name!r} in {self.name}. {did_you_mean(name, allowed)}")
        for name in required:
            if name not in entries:
                self.refuse(f"{self.name} needs the key {name!r}")
        return {name: value for name, (_, value) in entries.items() if name in allowed}

    def called(self, name: str) -> "Node":
        return Node(self.file, self.yaml, name)


def parse_yaml(file: str, text: str) -> Node:
    try:
        root = yaml.compose(text, Loader=yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        cause = ", ".join(part for part in (error.context, error.problem) if part)
        raise InputError(f"{file}:{mark.line + 1 if mark else 1}: not valid YAML: {cause}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"{file}:{line}: not valid YAML: {error.reason}") from None
    except RecursionError:
        raise InputError(f"{file}:1: nested deeper than {_DEEPEST} levels") from None
    except (ValueError, OverflowError) as error:
        raise InputError(f"{file}:1: not valid YAML: {error}") from None
    if root is None:
        raise InputError(f"{file}:1: the file is empty")
    node = Node(file, root, "the definition")
    _expanded_size(node, root, {}, 0)
    return node


def _expanded_size(root: Node, node: yaml.Node, known: dict[int, int], depth: int) -> int:
    if id(node) not in known:
        here = Node(root.file, node, "")
        if depth > _DEEPEST:
            here.refuse(f"nested deeper than {_DEEPEST} levels, or an alias refers to itself")
        if isinstance(node, yaml.ScalarNode):
            size = len(node.value) + 1
        else:
            children = [part for pair in node.value for part in pair] if here.is_mapping else node.value
            size = 1 + sum(_expanded_size(root, child, known, depth + 1) for child in children)
        if size > MAX_FILE_BYTES:
            here.refuse("with its aliases expanded the file is larger than the limit of 1 MB")
        known[id(node)] = size
    return known[id(node)]
