"""Writes YAML's one-line forms. Text from a record stays one quoted scalar, whatever it holds."""

import re
from collections.abc import Mapping, Sequence

import yaml

Value = str | Sequence["Value"] | Mapping[str, "Value"]

_PLAIN = re.compile(r"[A-Za-z_$][\w.$/-]*|[1-9]\d{0,8}", re.ASCII)
_OTHER_MEANINGS = {"null", "yes", "no", "on", "off", "y", "n", "true", "false"}


def flow(value: Value) -> str:
    if isinstance(value, str):
        if value in ("true", "false") or (_PLAIN.fullmatch(value) and value.lower() not in _OTHER_MEANINGS):
            return value
        return yaml.safe_dump(value, default_style='"', width=2**30).strip()
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{flow(key)}: {flow(item)}" for key, item in value.items()) + "}"
    return "[" + ", ".join(map(flow, value)) + "]"


def one_or_list(values: Sequence[Value]) -> Value:
    return values[0] if len(values) == 1 else values
