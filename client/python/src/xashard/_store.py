"""The methods that a client and a transaction share."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from . import ops as _ops
from .ops import Op, Page, Row

_P = ParamSpec("_P")
_T = TypeVar("_T")


def _alone(
    make: Callable[_P, Op[_T]],
) -> Callable[Concatenate["AsyncStore", _P], Coroutine[Any, Any, _T]]:
    """A method that runs the op that `make` makes."""

    async def method(self: "AsyncStore", /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        return await self._run_one(make(*args, **kwargs))

    method.__name__, method.__doc__ = make.__name__, make.__doc__
    return method


class AsyncStore(ABC):
    get = _alone(_ops.get)
    put = _alone(_ops.put)
    insert = _alone(_ops.insert)
    delete = _alone(_ops.delete)
    add = _alone(_ops.add)
    check = _alone(_ops.check)
    check_absent = _alone(_ops.check_absent)

    async def scan(
        self,
        table: str,
        *,
        prefix: str | None = None,
        after: str | None = None,
        before: str | None = None,
        reverse: bool = False,
        limit: int | None = None,
        page_size: int = 1000,
        shard: str | None = None,
    ) -> AsyncIterator[Row]:
        """Gives the rows between `after` and `before`, fetching each page when it is needed."""
        if page_size < 1:
            raise ValueError(f"`page_size` is {page_size}: give 1 to 10000")
        while limit != 0:
            size = page_size if limit is None else min(limit, page_size)
            page: Page = await self._run_one(
                _ops.scan(
                    table,
                    prefix=prefix,
                    after=after,
                    before=before,
                    reverse=reverse,
                    limit=size,
                    shard=shard,
                )
            )
            for row in page.rows:
                yield row
            if not page.more:
                return
            if limit is not None:
                limit -= len(page.rows)
            if reverse:
                before = page.rows[-1].key
            else:
                after = page.rows[-1].key

    @abstractmethod
    async def run(self, ops: Iterable[Op[Any]]) -> list[Any]: ...

    async def _run_one(self, op: Op[_T]) -> _T:
        return cast(_T, (await self.run([op]))[0])


class Batch:
    """The ops of one request."""

    def __init__(self, ops: Iterable[Op[Any]]) -> None:
        self._ops = list(ops)
        if not all(isinstance(op, Op) for op in self._ops):
            raise TypeError("`run` takes a list of ops: make each with a function of xashard.ops")
        self.fields = [op.fields for op in self._ops]

    def only_reads(self) -> bool:
        return all(op["op"] in ("get", "scan", "check") for op in self.fields)

    def results(self, answer: Any) -> list[Any]:
        results = answer.get("results", [])
        return [op.read(result) for op, result in zip(self._ops, results, strict=True)]
