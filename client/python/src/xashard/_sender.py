"""Sends a request until it has an answer, as far as that is safe.

The hard rule: once an answer is lost, that copy of the request may take effect at any later time.
What a later copy is told then settles the matter only if it holds for every copy.
"""

import enum
import itertools
import random
import time
from dataclasses import dataclass, replace
from typing import Any

from . import _json
from ._errors import Error, OutcomeUnknown, Refused, RolledBack, Unavailable
from ._network import Network
from ._replicas import Replicas

# Below this level a shard refuses a request that has an Idempotency-Key.
_HASTY_SECONDS = 3.0
_LEVEL_OF_KEYS = 2
_REQUEST_BYTES = 16 << 20


class Repeat(enum.Enum):
    """What may be done when a request's answer is lost."""

    FREELY = enum.auto()
    """It changes no data."""
    NEVER = enum.auto()
    WITH_KEY = enum.auto()
    """Only a commit is recorded, so only a success speaks for the lost copy."""
    WITH_REQUIRED_KEY = enum.auto()
    """The same, but the caller relies on the key, so the request must not go without it."""
    AS_COMMIT = enum.auto()
    """A success and a rollback both speak for the lost copy."""


@dataclass(frozen=True)
class Request:
    method: str
    target: str
    repeat: Repeat
    body: object = None
    key: str | None = None
    lock_wait: float = 0


@dataclass(frozen=True)
class Sender:
    network: Network
    replicas: Replicas
    timeout: float
    patience: float

    async def send(self, request: Request) -> Any:
        doubt: OutcomeUnknown | None = None  # The loss of an earlier copy's answer.
        body = b"" if request.body is None else _json.encode(request.body)
        if len(body) > _REQUEST_BYTES:
            raise Refused("the request is over the limit of 16 MiB: send fewer ops at once")
        deadline = None
        for tries in itertools.count():
            replica = key = None
            try:
                replica = await self.replicas.choose()
                needs_key = doubt is not None or request.repeat is Repeat.WITH_REQUIRED_KEY
                if needs_key or replica.level >= _LEVEL_OF_KEYS:
                    key = request.key
                timeout = request.lock_wait + self.timeout
                return await self.replicas.ask(
                    replica.url, request.method, request.target, body, key, timeout
                )
            except Error as caught:
                error = caught
            if replica and isinstance(error, Unavailable | OutcomeUnknown):
                self.replicas.leave(replica)

            if isinstance(error, OutcomeUnknown):
                if request.repeat is Repeat.FREELY:
                    error = Unavailable(str(error), error.code)
                elif key is None and request.repeat is not Repeat.AS_COMMIT:
                    raise _unknown(error, None, "look at the data before you send it again")
                else:
                    doubt = error
            elif isinstance(error, RolledBack) and request.repeat is Repeat.AS_COMMIT:
                raise error
            elif not isinstance(error, Unavailable) and not (doubt and error.retryable):
                break

            deadline = deadline or time.monotonic() + self.patience
            if time.monotonic() >= deadline:
                break
            await self.pause(tries)

        if doubt is None:
            raise error
        advice = "ask with settle" if request.key is None else "repeat it with its key"
        later = "" if error is doubt else f"; a repeat then failed ({error})"
        raise _unknown(doubt, request.key, advice, later) from error

    def hasty(self) -> "Sender":
        """For cleaning up after a block, which must not hold up an exception for long."""
        timeout, patience = min(self.timeout, _HASTY_SECONDS), min(self.patience, _HASTY_SECONDS)
        return replace(self, timeout=timeout, patience=patience)

    async def pause(self, tries: int) -> None:
        await self.network.sleep(random.uniform(0.5, 1) * min(0.02 * 2 ** min(tries, 6), 1))


def _unknown(loss: OutcomeUnknown, key: str | None, advice: str, later: str = "") -> OutcomeUnknown:
    error = OutcomeUnknown(f"{loss}{later}. It may have taken effect: {advice}", loss.code)
    error.idempotency_key, error.gtrid, error.home = key, loss.gtrid, loss.home
    return error
