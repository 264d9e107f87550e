"""One instant of several shards, read without locks."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Self

from . import _input
from ._errors import Error, RolledBack, SnapshotGone
from ._sender import Repeat, Request, Sender
from ._store import AsyncStore, Batch
from .ops import Op

_TAKING_SECONDS = 30


class AsyncSnapshot(AsyncStore):
    """Taken when its `with` block begins, and released when that ends. It refuses writes."""

    def __init__(self, sender: Sender, ttl: float | None, shards: Iterable[str] | None) -> None:
        if isinstance(shards, str):
            raise TypeError("`shards` takes a list of names")
        self._sender = sender
        self._fields = {
            "ttl_ms": None if ttl is None else _input.milliseconds("ttl", ttl),
            "shards": None if shards is None else list(shards),
        }
        self._token: str | None = None

    @property
    def token(self) -> str:
        """What other programs can read at, while the block lasts."""
        if self._token is None:
            raise RuntimeError("the snapshot is not taken: use it in a `with` block")
        return self._token

    async def __aenter__(self) -> Self:
        take = Request("POST", "/v1/snapshots", Repeat.FREELY, self._fields, None, _TAKING_SECONDS)
        self._token = (await self._sender.send(take))["snapshot"]
        return self

    async def __aexit__(self, *_: object) -> None:
        path, self._token = "/v1/snapshots/" + _input.segment("token", self.token), None
        # If this fails, the snapshot ends at its `ttl`.
        with self._sender.network.shield(), suppress(Error):
            await self._sender.hasty().send(Request("DELETE", path, Repeat.FREELY))

    async def run(self, ops: Iterable[Op[Any]]) -> list[Any]:
        """Runs ops that only read, on any of its shards, and gives their results."""
        batch = Batch(ops)
        body = {"ops": batch.fields, "snapshot": self.token}
        try:
            answer = await self._sender.send(
                Request("POST", "/v1/transactions", Repeat.FREELY, body)
            )
        except RolledBack as error:
            if error.code == "XA_RBTIMEOUT":
                raise SnapshotGone(str(error), error.code) from None
            raise
        return batch.results(answer)
