"""The reasons why a request is refused. Each error's message is a sentence for the person who asked."""

from collections.abc import Sequence

STORE_UNAVAILABLE = "The store does not answer."
"""What a caller is told in place of a database error."""


class RefusalError(Exception):
    """A request is refused. Pages, the API and commands show the message as it is."""

    status: int
    """The HTTP status that says the same."""


class InvalidError(RefusalError):
    """The input is wrong."""

    status = 422


class MisspeltError(RefusalError):
    """A query has a parameter that resembles a known one. To ignore it would answer another question."""

    status = 400


class ForbiddenError(RefusalError):
    """The caller may not do this."""

    status = 403


class NotFoundError(RefusalError):
    """What the request names does not exist."""

    status = 404


class ConflictError(RefusalError):
    """The request is valid, but the present state does not allow it."""

    status = 409


class UnsafeRetryError(ConflictError):
    """A retry has risks that the caller has not accepted."""

    def __init__(self, message: str, risks: Sequence[str]) -> None:
        super().__init__(message)
        self.risks = list(risks)
