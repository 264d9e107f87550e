"""The blocking client: the async one's methods, over a network that never suspends them."""

import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, cast

from ._client import AsyncClient
from ._feed import AsyncFeed, FeedLine
from ._input import Ca
from ._network import BlockingNetwork
from ._snapshot import AsyncSnapshot
from ._store import AsyncStore
from ._transaction import AsyncTransaction

_P = ParamSpec("_P")
_T = TypeVar("_T")


def _finish(awaitable: Awaitable[_T]) -> _T:
    try:
        awaitable.__await__().send(None)
    except StopIteration as end:
        return cast(_T, end.value)
    raise AssertionError("a coroutine of the blocking client was suspended")


def _blocking(
    method: Callable[Concatenate[Any, _P], Awaitable[_T]],
) -> Callable[Concatenate["_Store", _P], _T]:
    def call(self: "_Store", /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        return _finish(method(self._inner, *args, **kwargs))

    call.__name__, call.__doc__ = method.__name__, method.__doc__
    return call


def _iterating(
    method: Callable[Concatenate[Any, _P], AsyncIterator[_T]],
) -> Callable[Concatenate["_Store", _P], Iterator[_T]]:
    def call(self: "_Store", /, *args: _P.args, **kwargs: _P.kwargs) -> Iterator[_T]:
        items = method(self._inner, *args, **kwargs)
        while True:
            try:
                yield _finish(anext(items))
            except StopAsyncIteration:
                return

    call.__name__, call.__doc__ = method.__name__, method.__doc__
    return call


class _BlockingClient(AsyncClient):
    _network = BlockingNetwork


class _Store:
    _inner: AsyncStore

    get = _blocking(AsyncStore.get)
    put = _blocking(AsyncStore.put)
    insert = _blocking(AsyncStore.insert)
    delete = _blocking(AsyncStore.delete)
    add = _blocking(AsyncStore.add)
    check = _blocking(AsyncStore.check)
    check_absent = _blocking(AsyncStore.check_absent)
    scan = _iterating(AsyncStore.scan)


class Transaction(_Store):
    """Commits when its `with` block ends, unless the block or any op in it has failed."""

    _inner: AsyncTransaction

    def __init__(self, inner: AsyncTransaction) -> None:
        self._inner = inner

    @property
    def id(self) -> str:
        """What `settle` takes."""
        return self._inner.id

    def __enter__(self) -> Self:
        _finish(self._inner.__aenter__())
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        _finish(self._inner.__aexit__(kind, error, traceback))

    run = _blocking(AsyncTransaction.run)
    rollback = _blocking(AsyncTransaction.rollback)


class Snapshot(_Store):
    """Taken when its `with` block begins, and released when that ends. It refuses writes."""

    _inner: AsyncSnapshot

    def __init__(self, inner: AsyncSnapshot) -> None:
        self._inner = inner

    @property
    def token(self) -> str:
        """What other programs can read at, while the block lasts."""
        return self._inner.token

    def __enter__(self) -> Self:
        _finish(self._inner.__aenter__())
        return self

    def __exit__(self, *_: object) -> None:
        _finish(self._inner.__aexit__())

    run = _blocking(AsyncSnapshot.run)


class Feed:
    """An iterator that ends only when it is closed. After any exception it can be read on."""

    def __init__(self, inner: AsyncFeed) -> None:
        self._inner = inner

    @property
    def cursor(self) -> str | None:
        """Where to go on behind all that it has given."""
        return self._inner.cursor

    def __enter__(self) -> Self:
        _finish(self._inner.__aenter__())
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> FeedLine:
        try:
            return _finish(anext(self._inner))
        except StopAsyncIteration:
            raise StopIteration from None

    def close(self) -> None:
        """Ends the iteration, in another thread too: there at the next line."""
        _finish(self._inner.close())


class Client(_Store):
    """As `AsyncClient`, but each call blocks. Threads may share it."""

    _inner: AsyncClient

    def __init__(
        self,
        urls: str | Iterable[str],
        *,
        token: str | None = None,
        ca: Ca | None = None,
        shard: str | None = None,
        discover: bool = True,
        idempotent: bool = True,
        lock_wait: float = 10,
        timeout: float = 15,
        patience: float = 15,
    ) -> None:
        self._inner = _BlockingClient(
            urls,
            token=token,
            ca=ca,
            shard=shard,
            discover=discover,
            idempotent=idempotent,
            lock_wait=lock_wait,
            timeout=timeout,
            patience=patience,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    close = _blocking(AsyncClient.close)
    run = _blocking(AsyncClient.run)
    settle = _blocking(AsyncClient.settle)
    tables = _blocking(AsyncClient.tables)
    slots = _blocking(AsyncClient.slots)
    create_table = _blocking(AsyncClient.create_table)
    drop_table = _blocking(AsyncClient.drop_table)

    def transaction(
        self, *, timeout: float | None = None, lock_wait: float | None = None
    ) -> Transaction:
        """A transaction for one `with` block, which must end within `timeout` seconds."""
        return Transaction(self._inner.transaction(timeout=timeout, lock_wait=lock_wait))

    def snapshot(
        self, *, ttl: float | None = None, shards: Iterable[str] | None = None
    ) -> Snapshot:
        """One instant of all `shards` for one `with` block, kept for `ttl` seconds at most."""
        return Snapshot(self._inner.snapshot(ttl=ttl, shards=shards))

    def changes(
        self, *, after: str | None = None, table: str | None = None, heartbeats: bool = False
    ) -> Feed:
        """All shards' commits behind a cursor or a snapshot's token, or else from now on."""
        return Feed(self._inner.changes(after=after, table=table, heartbeats=heartbeats))

    def retry(
        self,
        work: Callable[[Transaction], _T],
        *,
        attempts: int = 10,
        timeout: float | None = None,
        lock_wait: float | None = None,
    ) -> _T:
        """Runs `work` in a transaction, and starts over after an error that is `retryable`."""

        async def call(transaction: AsyncTransaction) -> _T:
            result = work(Transaction(transaction))
            if inspect.iscoroutine(result):
                result.close()
                raise TypeError("`work` is async, so it would never run: use AsyncClient")
            return result

        return _finish(
            self._inner.retry(call, attempts=attempts, timeout=timeout, lock_wait=lock_wait)
        )
