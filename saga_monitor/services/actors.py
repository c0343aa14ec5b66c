"""Who is asking, and what their role allows."""

from dataclasses import dataclass

from saga_monitor.services.errors import ForbiddenError

ROLES = ("viewer", "operator", "admin")


@dataclass(frozen=True)
class Actor:
    name: str
    role: str

    def may(self, role: str) -> bool:
        return ROLES.index(self.role) >= ROLES.index(role)

    def require(self, role: str) -> None:
        if not self.may(role):
            raise ForbiddenError(f"This needs the role {role}, and {self.name} has the role {self.role}.")
