"""A transaction in several requests."""

import threading
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Self

from . import _input
from ._errors import ConstraintFailed, Error, OutcomeUnknown, RolledBack
from ._router import Router
from ._sender import Repeat, Request, Sender
from ._store import AsyncStore, Batch
from .ops import Op


class AsyncTransaction(AsyncStore):
    """Commits when its `with` block ends, unless the block or any op in it has failed."""

    def __init__(self, router: Router, timeout: float | None, lock_wait: float) -> None:
        self._router = router
        self._sender = router.own
        self._lock_wait = lock_wait
        self._limits = {"lock_wait_ms": _input.milliseconds("lock_wait", lock_wait)}
        if timeout is not None:
            self._limits["timeout_ms"] = _input.milliseconds("timeout", timeout)
        self._id: str | None = None
        self._used = self._open = self._left = False
        self._failure: BaseException | None = None
        # Never waited for: it only shows that a call is under way, in any thread or task.
        self._calling = threading.Lock()

    @property
    def id(self) -> str:
        """What `settle` takes."""
        if self._id is None:
            raise RuntimeError("the transaction has not begun: use it in a `with` block")
        return self._id

    async def __aenter__(self) -> Self:
        if self._used:
            raise RuntimeError("the transaction has been used: call `transaction()` for each block")
        self._used = True
        # One whose id is lost holds no locks, and ends at its timeout.
        begin = Request("POST", "/v1/transactions/begin", Repeat.FREELY, self._limits)
        self._id = (await self._sender.send(begin))["id"]
        self._open = True
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._left = True
        if error is not None:
            await self._abandon()
            return
        if self._calling.locked():
            await self._abandon()
            raise RuntimeError("the block ended during an op, so it is rolled back: await each op")
        self._raise_if_failed()
        if not self._open:
            return
        self._open = False
        try:
            await _commit(self._sender, self.id)
        except (OutcomeUnknown, RolledBack):
            raise
        except BaseException:
            await _roll_back(self._sender, self.id)
            raise

    async def run(self, ops: Iterable[Op[Any]]) -> list[Any]:
        """Runs ops in one request, and gives their results. Any failure rolls everything back."""
        self._raise_if_failed()
        if not self._open:
            raise RuntimeError("the transaction is not open: use it inside its `with` block")
        try:
            return await self._send(Batch(ops))
        except BaseException as failure:
            self._failure = self._failure or failure
            await self._abandon()
            raise

    async def rollback(self) -> None:
        """Undoes the transaction. Its block then ends with no commit and no error."""
        if self._left:
            raise RuntimeError("the block has ended, so it is too late: roll back inside it")
        self._failure = None
        await self._abandon()

    async def _send(self, batch: Batch) -> list[Any]:
        if not self._calling.acquire(blocking=False):
            raise RuntimeError("a transaction takes one call at a time: give the ops to one `run`")
        try:
            wait = self._lock_wait * len(await self._router.shards(batch.fields))
            request = Request(
                "POST", _path(self.id, "ops"), Repeat.NEVER, {"ops": batch.fields}, lock_wait=wait
            )
            return batch.results(await self._sender.send(request))
        except OutcomeUnknown as loss:
            # Whatever the ops did, nobody will commit them.
            message = "the answer to an op was lost, so the transaction is given up: run it again"
            raise RolledBack(message, "XA_RBCOMMFAIL") from loss
        finally:
            self._calling.release()

    async def _abandon(self) -> None:
        if self._open:
            self._open = False
            await _roll_back(self._sender, self.id)

    def _raise_if_failed(self) -> None:
        failure = self._failure
        if failure is None:
            return
        message = f"the transaction was rolled back when an op failed: {failure!r}"
        kind = ConstraintFailed if isinstance(failure, ConstraintFailed) else RolledBack
        error = kind(message, failure.code if isinstance(failure, Error) else None)
        error.retryable = isinstance(failure, Error) and failure.retryable
        raise error from failure


async def settle(sender: Sender, id: str) -> bool:
    """Asks by a rollback: a commit would go through even if only half of the ops had run."""
    try:
        await sender.send(Request("POST", _path(id, "rollback"), Repeat.FREELY))
    except Error as error:
        if error.last_outcome == "committed":
            return True
        unknown = OutcomeUnknown(f"the outcome is still unknown: {error}", error.code)
        unknown.transaction_id = id
        raise unknown from error
    return False


async def _commit(sender: Sender, id: str) -> None:
    try:
        await sender.send(Request("POST", _path(id, "commit"), Repeat.AS_COMMIT))
    except OutcomeUnknown as error:
        error.transaction_id = id
        raise


async def _roll_back(sender: Sender, id: str) -> None:
    with sender.network.shield(), suppress(Error):
        await sender.hasty().send(Request("POST", _path(id, "rollback"), Repeat.FREELY))


def _path(id: str, verb: str) -> str:
    return f"/v1/transactions/{_input.segment('id', id)}/{verb}"
