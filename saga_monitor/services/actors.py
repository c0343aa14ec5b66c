"""Says who is making a request, and what their role allows."""

from dataclasses import dataclass

from saga_monitor.domain.roles import ActorKind, Role
from saga_monitor.services.errors import ForbiddenError


@dataclass(frozen=True)
class Actor:
    """A person, an API token or a part of the monitor, under the name that the audit log records."""

    name: str
    role: Role
    kind: ActorKind | None = ActorKind.PERSON
    """None for whoever started a bulk retry under release 0.1, which did not record it."""

    def may(self, role: Role) -> bool:
        """Return whether the actor has this role or a higher one."""
        return self.role.includes(role)

    def require(self, role: Role) -> None:
        """Raise `ForbiddenError` unless the actor has this role or a higher one."""
        if not self.may(role):
            raise ForbiddenError(f"This needs the role {role}, and {self.name} has the role {self.role}.")
