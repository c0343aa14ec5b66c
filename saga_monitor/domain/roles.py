"""What a person or an API token may do."""

from enum import StrEnum


class Role(StrEnum):
    """The roles, in rising order. Each may do all that those before it may."""

    VIEWER = "viewer"
    """Reads the pages and the API."""
    OPERATOR = "operator"
    """Retries, re-sends, resolves and reveals hidden fields."""
    ADMIN = "admin"
    """Edits a record before its retry, and manages accounts and tokens."""

    def includes(self, other: "Role") -> bool:
        """Whether this role may do all that `other` may."""
        return _RANKS[self] >= _RANKS[other]


_RANKS = {role: rank for rank, role in enumerate(Role)}


class ActorKind(StrEnum):
    """What stands behind a name in the audit log. A person and a token may have the same name."""

    PERSON = "person"
    TOKEN = "token"
    SYSTEM = "system"
    """The monitor itself, or a command run on its host."""
