"""What a query can refuse."""

from psml_core.errors import PsmlError, quote


class NotFoundError(PsmlError):
    """No such row, or it is someone else's: the two look alike on purpose."""

    def __init__(self, what: str, key: str) -> None:
        super().__init__(f"You have no {what} {quote(key)}.")


class ConflictError(PsmlError):
    """The request does not suit the present state."""


class QuotaError(PsmlError):
    """The user has too much queued; it passes as their jobs end."""


class TooLargeError(PsmlError):
    """The request exceeds a quota, and waiting will not change that."""
