"""Why a request is refused. Each message is a sentence for the person who asked."""

from collections.abc import Sequence


class RefusalError(Exception):
    status: int
    """The HTTP status that says the same."""


class InvalidError(RefusalError):
    status = 422


class ForbiddenError(RefusalError):
    status = 403


class NotFoundError(RefusalError):
    status = 404


class ConflictError(RefusalError):
    status = 409


class UnsafeRetryError(ConflictError):
    def __init__(self, message: str, risks: Sequence[str]) -> None:
        super().__init__(message)
        self.risks = list(risks)
