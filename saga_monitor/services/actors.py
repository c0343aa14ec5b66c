"""Who is asking, and what their role allows."""

from dataclasses import dataclass

from saga_monitor.domain.roles import Role
from saga_monitor.services.errors import ForbiddenError


@dataclass(frozen=True)
class Actor:
    name: str
    role: Role

    def may(self, role: Role) -> bool:
        return self.role.includes(role)

    def require(self, role: Role) -> None:
        if not self.may(role):
            raise ForbiddenError(f"This needs the role {role}, and {self.name} has the role {self.role}.")
