"""Reads the feed, and takes it up again wherever it breaks off."""

import itertools
import threading
import time
from contextlib import suppress
from typing import Any, NamedTuple, Self

from . import _input
from ._errors import Error, FeedGone, OutcomeUnknown, Unavailable
from ._lines import Lines
from ._replicas import Replica
from ._sender import Sender


class Change(NamedTuple):
    """A key's new value, its deletion, or the drop of a table, which has no key."""

    shard: str
    table: str
    key: str | None = None
    value: Any = None
    deleted: bool = False
    dropped: bool = False


class FeedLine(NamedTuple):
    """One committed transaction, or a heartbeat, which has no changes."""

    cursor: str
    changes: list[Change]
    time: str | None
    """When it committed, in RFC 3339."""
    waiting: str | None
    """On a heartbeat: why the feed stands still, if it does."""


class AsyncFeed:
    """An iterator that ends only when it is closed. After any exception it can be read on."""

    def __init__(
        self, sender: Sender, after: str | None, table: str | None, heartbeats: bool
    ) -> None:
        if not isinstance(after, str | None):
            raise TypeError("`after` takes a str: give a line's `cursor` or a snapshot's `token`")
        self._sender = sender
        self._cursor = after
        self._table = table
        self._heartbeats = heartbeats
        self._replica: Replica | None = None
        self._lines: Lines | None = None
        self._closed = False
        # Never waited for: it only shows that a read is under way, in any thread or task.
        self._reading = threading.Lock()

    @property
    def cursor(self) -> str | None:
        """Where to go on behind all that it has given."""
        return self._cursor

    async def __aenter__(self) -> Self:
        # The first line has no changes. Its cursor fixes what "now" is.
        if self._lines is None:
            await self._next(even_empty=True)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> FeedLine:
        line = await self._next(even_empty=self._heartbeats)
        if line is None:
            raise StopAsyncIteration
        return line

    async def close(self) -> None:
        """Ends the iteration, in another thread or task too: there at the next line."""
        self._closed = True
        if self._reading.acquire(blocking=False):
            try:
                await self._hang_up()
            finally:
                self._reading.release()

    async def _next(self, even_empty: bool) -> FeedLine | None:
        if not self._reading.acquire(blocking=False):
            if self._closed:
                return None
            raise RuntimeError("a feed takes one reader at a time: call `changes()` for each")
        try:
            while line := await self._read_patiently():
                self._cursor = line.cursor
                if line.changes or even_empty:
                    return line
            return None
        finally:
            self._reading.release()
            if self._closed:
                await self.close()

    async def _read_patiently(self) -> FeedLine | None:
        deadline = None
        for tries in itertools.count():
            if self._closed:
                break
            try:
                return await self._read()
            except (Unavailable, OutcomeUnknown) as error:
                if self._replica:
                    self._sender.replicas.leave(self._replica)
                deadline = deadline or time.monotonic() + self._sender.patience
                if time.monotonic() >= deadline:
                    message = f"the feed broke off ({error}): read on, or start from its cursor"
                    raise Unavailable(message, error.code) from error
            except Error as error:
                if error.code == "XA_RBTIMEOUT":
                    raise FeedGone(str(error), error.code) from None
                raise
            await self._sender.pause(tries)
        return None

    async def _read(self) -> FeedLine:
        try:
            if self._lines is None:
                replicas = self._sender.replicas
                self._replica = await replicas.choose()
                target = "/v1/changes" + _input.query(after=self._cursor, table=self._table)
                self._lines = await replicas.listen(self._replica.url, target, self._sender.timeout)
            line = await self._lines.next()
        except BaseException:
            # After a cancellation too, which may have cut a line in two.
            await self._hang_up()
            raise
        changes = [
            Change(**{name: change[name] for name in Change._fields if name in change})
            for change in line["changes"]
        ]
        return FeedLine(line["cursor"], changes, line.get("time"), line.get("waiting"))

    async def _hang_up(self) -> None:
        lines, self._lines = self._lines, None
        if lines:
            with self._sender.network.shield(), suppress(OSError):
                await lines.close()
