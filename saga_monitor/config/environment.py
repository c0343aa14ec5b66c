"""Reading `SAGA_MONITOR_*` settings from the environment."""

from collections.abc import Mapping, Sequence
from pathlib import Path

PREFIX = "SAGA_MONITOR_"


class SettingError(Exception):
    """A wrong setting. The message names it, and never repeats a secret."""

    def __init__(self, name: str, problem: str) -> None:
        super().__init__(f"{PREFIX}{name} {problem}")


class Environment:
    """An empty setting counts as one that is not set."""

    def __init__(self, variables: Mapping[str, str]) -> None:
        self._variables = variables

    def text(self, name: str, default: str = "") -> str:
        return self._variables.get(PREFIX + name, "").strip() or default

    def secret(self, name: str) -> str:
        """From `NAME`, or from the file that `NAME_FILE` names."""
        value, path = self.text(name), self.text(f"{name}_FILE")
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
        return split_list(self.text(name))

    def choice(self, name: str, choices: Sequence[str]) -> str:
        """The first choice is the default."""
        value = self.text(name, choices[0]).lower()
        if value not in choices:
            raise SettingError(name, f"must be one of {', '.join(choices)}, not {value!r}")
        return value


def split_list(text: str) -> tuple[str, ...]:
    return tuple(item for part in text.split(",") if (item := part.strip()))
