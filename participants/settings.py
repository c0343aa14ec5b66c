"""Where the participants find their servers."""

import os
from dataclasses import dataclass
from pathlib import Path

DEFINITIONS = Path(__file__).parent / "definitions"

_EXAMPLES = {
    "DATABASE_URL": "postgresql://user@localhost/demo",
    "KAFKA": "localhost:9092",
    "REDIS_URL": "redis://localhost:6379/0",
}


class SetupError(Exception):
    """A setting is missing or wrong, or a server does not answer."""


@dataclass(frozen=True)
class Settings:
    database_url: str
    kafka: str
    broker_url: str

    @classmethod
    def from_environment(cls) -> "Settings":
        return cls(setting("DATABASE_URL"), setting("KAFKA"), setting("REDIS_URL"))

    def as_environment(self) -> dict[str, str]:
        return {
            "PARTICIPANTS_DATABASE_URL": self.database_url,
            "PARTICIPANTS_KAFKA": self.kafka,
            "PARTICIPANTS_REDIS_URL": self.broker_url,
        }


def setting(name: str) -> str:
    """There are no defaults, so that fake payments never reach a server that nobody named."""
    if value := os.environ.get(f"PARTICIPANTS_{name}"):
        return value
    raise SetupError(f"Set PARTICIPANTS_{name}, for example to {_EXAMPLES[name]}")
