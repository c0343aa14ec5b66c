"""Reads YAML as text with its line numbers, so that `NO`, `on` and `007` stay what was written."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import NoReturn

import yaml

from saga_monitor.config.errors import InputError, did_you_mean

MAX_FILE_BYTES = 1024 * 1024
# Far more than any definition needs, and far less than Python's recursion limit.
_MAX_DEPTH = 30
# Bounds the work for each tab on a line of nothing but white space.
_MAX_LOOKAHEAD = 200
_FLAG_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_PASTED_SPACES = re.compile("(?:^|(?<=[-:, ]))\xa0+", re.MULTILINE)
_FENCE = re.compile(r"^```\w*(?=\s*?$)", re.MULTILINE)
_NULL = "tag:yaml.org,2002:null"
_MERGE = "tag:yaml.org,2002:merge"


@dataclass(frozen=True)
class Node:
    """One value in a YAML file. Each method that reads it raises `InputError` where it is of another kind."""

    file: str
    yaml: yaml.Node
    name: str
    """What messages call it."""

    def refuse(self, cause: str) -> NoReturn:
        """Raise `InputError` with this node's file and line."""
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
        word = self.text().lower()
        if word not in _FLAG_WORDS:
            self.refuse(f"{self.name} must be true or false, not {self.text()!r}")
        return _FLAG_WORDS[word]

    def items(self, *, may_be_empty: bool = False) -> list["Node"]:
        """Return the entries of a list. A lone value is a list of one."""
        if not self.is_list:
            return [] if self.is_null and may_be_empty else [self]
        if not self.yaml.value and not may_be_empty:
            self.refuse(f"{self.name} is an empty list")
        return [Node(self.file, item, self.name) for item in self.yaml.value]

    def entries(self) -> dict[str, tuple["Node", "Node"]]:
        """Return a mapping's keys and values by the key's text, with `<<` merged in."""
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
        """Return the values of a mapping with fixed keys. Keys that start with `x-` are the user's own, and dropped."""
        entries = self.entries()
        for name, (key, _) in entries.items():
            if name not in allowed and not name.startswith("x-"):
                key.refuse(f"unknown key {name!r} in {self.name}. {did_you_mean(name, allowed)}")
        for name in required:
            if name not in entries:
                self.refuse(f"{self.name} needs the key {name!r}")
        return {name: value for name, (_, value) in entries.items() if name in allowed}

    def called(self, name: str) -> "Node":
        """Return the same node under another name for messages."""
        return Node(self.file, self.yaml, name)


class _Loader(yaml.SafeLoader):
    """A loader that accepts tabs between tokens, as YAML does and PyYAML does not."""

    def scan_to_next_token(self) -> None:
        """Skip tabs too, except where they would be indentation."""
        super().scan_to_next_token()
        while self.peek() == "\t" and (self.flow_level or not self.allow_simple_key or self._rest_is_blank()):
            self.forward()
            super().scan_to_next_token()

    def _rest_is_blank(self) -> bool:
        ahead = 0
        while ahead < _MAX_LOOKAHEAD and self.peek(ahead) in " \t":
            ahead += 1
        return self.peek(ahead) in "#\r\n\0"


def parse_yaml(file: str, text: str) -> Node:
    """Parse a file's one document, or raise `InputError` with the line and the cause."""
    # Text pasted from web pages and chats brings no-break spaces and Markdown's fences along.
    text = _PASTED_SPACES.sub(lambda spaces: " " * len(spaces[0]), text)
    text = _FENCE.sub("", text)
    try:
        # A `---` at the end, or before a comment, starts a document with nothing in it.
        documents = [document for document in yaml.compose_all(text, Loader=_Loader) if document.tag != _NULL]
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = mark.line + 1 if mark else 1
        raise InputError(f"{file}:{line}: not valid YAML: {_explain(error)}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"{file}:{line}: not valid YAML: {error.reason}") from None
    except RecursionError:
        raise InputError(f"{file}:1: nested deeper than {_MAX_DEPTH} levels") from None
    except (ValueError, OverflowError) as error:
        raise InputError(f"{file}:1: not valid YAML: {error}") from None
    if not documents:
        raise InputError(f"{file}:1: the file is empty")
    if len(documents) > 1:
        Node(file, documents[1], "").refuse("a second document starts here: give each saga a file of its own")
    node = Node(file, documents[0], "the definition")
    _measure(node, {}, 0)
    return node


def _explain(error: yaml.MarkedYAMLError) -> str:
    """Return PyYAML's account of an error, with advice for the two most common mistakes."""
    cause = ", ".join(part for part in (error.context, error.problem) if part)
    if "'\\t'" in cause:
        return "it has a tab here, where YAML takes only spaces"
    if "unknown escape character" in cause:
        return f"{cause}. Put a pattern in single quotes"
    return cause


def _measure(node: Node, measured: dict[int, tuple[int, int]], depth: int) -> tuple[int, int]:
    """Return a node's size and height with its aliases expanded, and refuse either past its limit.

    `measured` remembers each node by identity, so one that many aliases share is walked once.
    """
    raw = node.yaml
    if id(raw) not in measured and depth <= _MAX_DEPTH:
        if isinstance(raw, yaml.ScalarNode):
            measured[id(raw)] = len(raw.value) + 1, 0
        else:
            children = [part for pair in raw.value for part in pair] if node.is_mapping else raw.value
            measures = [(1, 0), *(_measure(Node(node.file, child, ""), measured, depth + 1) for child in children)]
            sizes, heights = zip(*measures, strict=True)
            measured[id(raw)] = sum(sizes), 1 + max(heights)
    size, height = measured.get(id(raw), (0, 0))
    if depth + height > _MAX_DEPTH:
        node.refuse(f"nested deeper than {_MAX_DEPTH} levels, or an alias refers to itself")
    if size > MAX_FILE_BYTES:
        node.refuse("with its aliases expanded the file is larger than the limit of 1 MB")
    return size, height
