"""Reads `SAGA_MONITOR_*` settings from the environment."""

import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path

PREFIX = "SAGA_MONITOR_"
# Kubernetes adds these for each service whose name begins with saga-monitor.
_SERVICE_LINK = re.compile(r"(^|_)(SERVICE_HOST|PORT)(_|$)")
# High enough that a variable of another tool or release, which shares only a word with a setting, is let through.
_MISSPELLING_SIMILARITY = 0.8


class SettingError(Exception):
    """A wrong setting. The message names it, and never repeats a secret."""

    def __init__(self, name: str, problem: str) -> None:
        super().__init__(f"{PREFIX}{name} {problem}")


class Environment:
    """Reads settings by their names without the prefix, and remembers which were asked for.

    An empty setting counts as one that is not set.
    """

    def __init__(self, variables: Mapping[str, str]) -> None:
        self._variables = variables
        self._asked: set[str] = set()

    @property
    def asked(self) -> frozenset[str]:
        """The names that were looked up so far."""
        return frozenset(self._asked)

    def text(self, name: str, default: str = "") -> str:
        self._asked.add(name)
        return self._variables.get(PREFIX + name, "").strip() or default

    def secret(self, name: str) -> str:
        """Read a secret from `NAME`, or from the file that `NAME_FILE` names."""
        value = self.text(name)
        path = self.text(f"{name}_FILE")
        if value and path:
            raise SettingError(name, f"and {PREFIX}{name}_FILE are both set: keep one")
        if not path:
            return value
        try:
            value = Path(path).read_text(encoding="utf-8-sig").strip()
        except (OSError, UnicodeError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8"
            raise SettingError(f"{name}_FILE", f"names a file that cannot be read: {cause}") from None
        if not value:
            raise SettingError(f"{name}_FILE", "names an empty file")
        return value

    def items(self, name: str) -> tuple[str, ...]:
        """Read a list whose items are separated by commas."""
        return split_list(self.text(name))

    def choice(self, name: str, choices: Sequence[str]) -> str:
        """Read one of some lower-case choices, written in any case. The first choice is the default."""
        value = self.text(name, choices[0]).lower()
        if value not in choices:
            raise SettingError(name, f"must be one of {', '.join(choices)}, not {value!r}")
        return value

    def refuse_misspellings(self) -> None:
        """Raise `SettingError` for a variable that is no setting but is spelled much like one.

        Call it once every setting is read. An ignored READONLY would leave the monitor free to send.
        """
        present = {name.removeprefix(PREFIX) for name in self._variables if name.startswith(PREFIX)}
        for name in sorted(present - self._asked):
            similar = get_close_matches(name.upper(), self._asked, n=1, cutoff=_MISSPELLING_SIMILARITY)
            if similar and not _SERVICE_LINK.search(name):
                raise SettingError(name, f"is no setting. Did you mean {PREFIX}{similar[0]}?")


def split_list(text: str) -> tuple[str, ...]:
    return tuple(item for part in text.split(",") if (item := part.strip()))
