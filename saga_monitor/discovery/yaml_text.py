"""Writes YAML's one-line forms. Text from a record stays one quoted scalar, whatever it holds."""

import re
from collections.abc import Mapping, Sequence

import yaml

Value = str | Sequence["Value"] | Mapping[str, "Value"]

_PLAIN = re.compile(r"[A-Za-z_$][\w.$/-]*|[1-9]\d{0,8}", re.ASCII)
_RESERVED_WORDS = {"null", "yes", "no", "on", "off", "y", "n", "true", "false"}
_NO_WRAPPING = 2**30


def flow(value: Value) -> str:
    """Write a value in YAML's flow style, quoting any text that YAML could read as something else."""
    if isinstance(value, str):
        if value in ("true", "false") or (_PLAIN.fullmatch(value) and value.lower() not in _RESERVED_WORDS):
            return value
        return yaml.safe_dump(value, default_style='"', width=_NO_WRAPPING).strip()
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{flow(key)}: {flow(item)}" for key, item in value.items()) + "}"
    return "[" + ", ".join(map(flow, value)) + "]"


def one_or_list(values: Sequence[Value]) -> Value:
    """Unwrap a list of one value, since a definition accepts either form."""
    return values[0] if len(values) == 1 else values
