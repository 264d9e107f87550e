"""The exceptions. Each says whether the work took effect."""

from typing import Any


class Error(Exception):
    """Unless it is an `OutcomeUnknown`, the work that raised it has not committed."""

    last_outcome: str | None = None
    """How the transaction has ended, if it was refused for that."""

    def __init__(self, message: str, code: str | None = None, op: int | None = None) -> None:
        super().__init__(message)
        self.code = code
        """The node's code, such as `XA_RBDEADLOCK`."""
        self.op = op
        """The index of the op that failed, within its call."""
        self.retryable = False
        """Whether it is safe and worthwhile to do the work again."""


class Refused(Error):
    """The request is wrong, past a limit, or not possible on this shard."""


class AccessDenied(Refused):
    """The token is missing, wrong or too weak."""


class RolledBack(Error):
    """The transaction is undone, as after a deadlock, a timeout or a failover."""

    def __init__(self, message: str, code: str | None = None, op: int | None = None) -> None:
        super().__init__(message, code, op)
        self.retryable = not isinstance(self, ConstraintFailed)


class ConstraintFailed(RolledBack):
    """An `insert`, `add` or `check` did not hold, and the transaction is undone."""


class SnapshotGone(RolledBack):
    """The snapshot is no longer kept. Take another, and read it all again."""


class FeedGone(Error):
    """The changes behind the cursor are no longer kept. Start over from a new snapshot."""


class Unavailable(Error):
    """No replica took the request in time. It had no effect."""

    def __init__(self, message: str, code: str | None = None, op: int | None = None) -> None:
        super().__init__(message, code, op)
        self.retryable = True


class OutcomeUnknown(Error):
    """The work may have committed, or may still. Do not do it again as new work."""

    idempotency_key: str | None = None
    """If set, `run` the same ops with this key: they take effect once at most."""
    transaction_id: str | None = None
    """If set, give it to `settle`."""
    gtrid: str | None = None
    """With `home`: what to ask about and where, as docs/api.md says under Unknown outcomes."""
    home: dict[str, str] | None = None


def from_answer(answer: dict[str, Any]) -> Error:
    code = answer["code"]
    message = str(answer.get("message", code))
    if message.startswith("unknown query parameter `conditional`"):
        message = "the replica's release keeps no idempotency keys: upgrade it"
    kind: type[Error]
    if code == "XA_RBINTEGRITY":
        kind = ConstraintFailed
    elif code.startswith("XA_RB"):
        kind = RolledBack
    elif code in ("UNAUTHORIZED", "FORBIDDEN"):
        kind = AccessDenied
    elif code in ("XAER_INVAL", "XAER_NOTA", "XAER_PROTO", "XAER_DUPID", "NOT_FOUND"):
        kind = Refused
    elif answer.get("safe_to_retry") is True:
        kind = Unavailable
    else:
        # A code of a later release ends here too, since nothing is known of what it means.
        kind = OutcomeUnknown
    error = kind(message, code, answer.get("op"))
    error.last_outcome = answer.get("last_outcome")
    if isinstance(error, OutcomeUnknown):
        error.gtrid, error.home = answer.get("gtrid"), answer.get("home")
    return error
