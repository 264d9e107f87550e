"""The client of one shard and, through it, of all others."""

import itertools
import uuid
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, ClassVar, Literal, Self, TypeVar

from . import _input
from ._errors import Error, Refused
from ._feed import AsyncFeed
from ._network import AsyncNetwork, BlockingNetwork
from ._replicas import Replicas
from ._router import Router
from ._sender import Repeat, Request, Sender
from ._slots import Slots
from ._snapshot import AsyncSnapshot
from ._store import AsyncStore, Batch
from ._transaction import AsyncTransaction, settle
from .ops import Op

_T = TypeVar("_T")


class AsyncClient(AsyncStore):
    """Tasks of one event loop may share it. It connects when it is first used.

    `urls` are of one shard's replicas; with `discover`, one is enough. All times are seconds:
    `lock_wait` for locks, `timeout` for an answer beyond that, and `patience` for trying again
    after a failure. With `idempotent`, each write gets a key that makes it safe to send again.
    """

    _network: ClassVar[type[AsyncNetwork | BlockingNetwork]] = AsyncNetwork

    def __init__(
        self,
        urls: str | Iterable[str],
        *,
        token: str | None = None,
        ca: _input.Ca | None = None,
        shard: str | None = None,
        discover: bool = True,
        idempotent: bool = True,
        lock_wait: float = 10,
        timeout: float = 15,
        patience: float = 15,
    ) -> None:
        for name, seconds in ("lock_wait", lock_wait), ("timeout", timeout), ("patience", patience):
            _input.milliseconds(name, seconds)
        if timeout == 0:
            raise ValueError("`timeout` is 0, so no answer could come in time: give more seconds")
        bases = [_input.base_url(url) for url in ([urls] if isinstance(urls, str) else urls)]
        network = self._network(_input.tls_context(ca, bases))
        replicas = Replicas(network, bases, token, shard, discover)
        self._sender = Sender(network, replicas, timeout, patience)
        self._router = Router(self._sender)
        self._idempotent = idempotent
        self._lock_wait = lock_wait

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Closes its connections."""
        await self._sender.network.close()

    async def run(
        self,
        ops: Iterable[Op[Any]],
        *,
        idempotency_key: str | None = None,
        lock_wait: float | None = None,
    ) -> list[Any]:
        """Runs ops as one transaction in one request, and gives their results.

        Calls with the same `idempotency_key` take effect once, whichever process makes them.
        """
        batch = Batch(ops)
        wait = self._lock_wait if lock_wait is None else lock_wait
        body = {"ops": batch.fields, "lock_wait_ms": _input.milliseconds("lock_wait", wait)}
        key: str | None
        if idempotency_key is not None:
            repeat, key = Repeat.WITH_REQUIRED_KEY, _input.idempotency_key(idempotency_key)
        elif batch.only_reads():
            repeat, key = Repeat.FREELY, None
        elif self._idempotent:
            repeat, key = Repeat.WITH_KEY, uuid.uuid4().hex
        else:
            repeat, key = Repeat.NEVER, None
        request = Request("POST", "/v1/transactions", repeat, body, key, wait)
        return batch.results(await self._router.send(request, batch.fields))

    def transaction(
        self, *, timeout: float | None = None, lock_wait: float | None = None
    ) -> AsyncTransaction:
        """A transaction for one `with` block, which must end within `timeout` seconds."""
        return AsyncTransaction(
            self._router, timeout, self._lock_wait if lock_wait is None else lock_wait
        )

    def snapshot(
        self, *, ttl: float | None = None, shards: Iterable[str] | None = None
    ) -> AsyncSnapshot:
        """One instant of all `shards` for one `with` block, kept for `ttl` seconds at most."""
        return AsyncSnapshot(self._sender, ttl, shards)

    def changes(
        self, *, after: str | None = None, table: str | None = None, heartbeats: bool = False
    ) -> AsyncFeed:
        """All shards' commits behind a cursor or a snapshot's token, or else from now on."""
        return AsyncFeed(self._sender, after, table, heartbeats)

    async def retry(
        self,
        work: Callable[[AsyncTransaction], Awaitable[_T]],
        *,
        attempts: int = 10,
        timeout: float | None = None,
        lock_wait: float | None = None,
    ) -> _T:
        """Runs `work` in a transaction, and starts over after an error that is `retryable`."""
        if attempts < 1:
            raise ValueError(f"`attempts` is {attempts}: give 1 or more")
        for attempt in itertools.count(1):
            try:
                async with self.transaction(timeout=timeout, lock_wait=lock_wait) as transaction:
                    result = await work(transaction)
                break
            except Error as error:
                if not error.retryable or attempt >= attempts:
                    raise
            await self._sender.pause(attempt)
        return result

    async def settle(self, transaction_id: str) -> bool:
        """Whether the transaction has committed. If it has not, it is rolled back for good."""
        return await settle(self._sender, transaction_id)

    async def tables(self, *, shard: str | None = None) -> dict[str, str]:
        """Gives each table's name with its engine."""
        answer = await self._read("/v1/tables" + _input.query(shard=shard))
        return {table["name"]: table["engine"] for table in answer["tables"]}

    async def slots(self) -> Slots:
        """Which shard owns which keys of the sharded tables."""
        return Slots.from_answer(await self._read("/v1/slots"))

    async def create_table(
        self,
        table: str,
        *,
        engine: Literal["btree", "lsm"] = "btree",
        shard: str | None = None,
        sharded: bool = False,
    ) -> None:
        """Creates a table. A first write does too, with the default engine and not sharded."""
        # The first release refuses the field, even if it is false.
        body = {"engine": engine, "sharded": True} if sharded else {"engine": engine}
        await self._change_table("PUT", table, shard, body)

    async def drop_table(self, table: str, *, shard: str | None = None) -> None:
        """Drops a table and its rows."""
        await self._change_table("DELETE", table, shard, None)

    async def _change_table(self, method: str, table: str, shard: str | None, body: object) -> None:
        target = _table_path(table) + _input.query(shard=shard)
        try:
            await self._sender.send(Request(method, target, Repeat.NEVER, body))
        finally:
            self._router.forget()

    async def _run_one(self, op: Op[_T]) -> _T:
        """Runs a lone `get` or `scan` as a plain read, which takes no lock."""
        fields = dict(op.fields)
        kind = fields.pop("op")
        if kind not in ("get", "scan"):
            return await super()._run_one(op)
        if "for_update" in fields:
            raise ValueError("`for_update` locks nothing here: use it in a `transaction()`")
        path = _table_path(fields.pop("table")) + "/keys"
        if kind == "get":
            path += "/" + _input.segment("key", fields.pop("key", None))
        request = Request("GET", path + _input.query(**fields), Repeat.FREELY)
        if kind == "scan":
            return op.read(await self._router.send(request, [op.fields]))
        try:
            return op.read({"found": True, "value": await self._router.send(request, [op.fields])})
        except Refused as error:
            # A shard or a route that does not exist has the same code, and must not pass for this.
            if error.code == "NOT_FOUND" and str(error).startswith("table "):
                return op.read({"found": False})
            raise

    async def _read(self, target: str) -> Any:
        return await self._sender.send(Request("GET", target, Repeat.FREELY))


def _table_path(table: str) -> str:
    return "/v1/tables/" + _input.segment("table", table)
