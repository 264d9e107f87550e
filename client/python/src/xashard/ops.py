"""The steps of a transaction, to give to `run`. Making one sends nothing.

An op with no `shard` runs on the client's own, or for a sharded table on the key's owner. Values
are None, bool, int, Decimal, float, str, and lists and dicts of these.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

__all__ = [
    "Op",
    "Page",
    "Row",
    "add",
    "check",
    "check_absent",
    "delete",
    "get",
    "insert",
    "put",
    "scan",
]

_T_co = TypeVar("_T_co", covariant=True)


class Row(NamedTuple):
    key: str
    value: Any


class Page(NamedTuple):
    rows: list[Row]
    more: bool


@dataclass(frozen=True)
class Op(Generic[_T_co]):
    """An op as the API has it, and how to read its result."""

    fields: dict[str, Any]
    read: Callable[[Any], _T_co] = field(repr=False)


def get(
    table: str,
    key: str,
    default: Any = None,
    *,
    for_update: bool = False,
    shard: str | None = None,
) -> Op[Any]:
    """Gives the key's value, or `default`. With `for_update` it takes the lock for a write."""
    fields = _fields("get", table, key=key, for_update=for_update or None, shard=shard)
    return Op(fields, lambda result: result["value"] if result["found"] else default)


def put(table: str, key: str, value: Any, *, shard: str | None = None) -> Op[None]:
    """Stores a value."""
    return Op(_fields("put", table, key=key, shard=shard) | {"value": value}, _nothing)


def insert(table: str, key: str, value: Any, *, shard: str | None = None) -> Op[None]:
    """Stores a value, and fails if the key is there."""
    return Op(_fields("insert", table, key=key, shard=shard) | {"value": value}, _nothing)


def delete(table: str, key: str, *, shard: str | None = None) -> Op[bool]:
    """Deletes a key, and gives whether it was there."""
    return Op(_fields("delete", table, key=key, shard=shard), lambda result: result["found"])


def add(
    table: str,
    key: str,
    by: int,
    *,
    min: int | None = None,
    max: int | None = None,
    shard: str | None = None,
) -> Op[int]:
    """Adds to a 64-bit integer, from 0 for a new key. Gives the sum, which must be in bounds."""
    fields = _fields("add", table, key=key, by=by, min=min, max=max, shard=shard)
    return Op(fields, lambda result: result["value"])


def check(table: str, key: str, equals: Any, *, shard: str | None = None) -> Op[None]:
    """Fails unless the key has this value."""
    return Op(_fields("check", table, key=key, shard=shard) | {"equals": equals}, _nothing)


def check_absent(table: str, key: str, *, shard: str | None = None) -> Op[None]:
    """Fails if the key is there."""
    return Op(_fields("check", table, key=key, absent=True, shard=shard), _nothing)


def scan(
    table: str,
    *,
    prefix: str | None = None,
    after: str | None = None,
    before: str | None = None,
    reverse: bool = False,
    limit: int | None = None,
    shard: str | None = None,
) -> Op[Page]:
    """Gives one page of the rows between `after` and `before`, which are both left out."""
    bounds = {"prefix": prefix, "after": after, "before": before}
    return Op(
        _fields("scan", table, **bounds, reverse=reverse or None, limit=limit, shard=shard), _page
    )


def _fields(op: str, table: str, **others: object) -> dict[str, Any]:
    given = {name: value for name, value in others.items() if value is not None}
    return {"op": op, "table": table, **given}


def _nothing(_result: object) -> None:
    return None


def _page(result: Any) -> Page:
    return Page([Row(row["key"], row["value"]) for row in result["rows"]], result["more"])
