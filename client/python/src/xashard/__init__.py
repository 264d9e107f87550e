"""The client of xashard, a sharded, replicated key-value store. See docs/python.md.

All logic is written once, as coroutines over a `Network`. `AsyncClient` gives them one that awaits.
`Client` gives them one that blocks, so that they run to their end with no event loop.
"""

from . import ops
from ._blocking import Client, Feed, Snapshot, Transaction
from ._client import AsyncClient
from ._errors import (
    AccessDenied,
    ConstraintFailed,
    Error,
    FeedGone,
    OutcomeUnknown,
    Refused,
    RolledBack,
    SnapshotGone,
    Unavailable,
)
from ._feed import AsyncFeed, Change, FeedLine
from ._slots import Moving, Slots
from ._snapshot import AsyncSnapshot
from ._transaction import AsyncTransaction
from .ops import Op, Page, Row

__all__ = [
    "AccessDenied",
    "AsyncClient",
    "AsyncFeed",
    "AsyncSnapshot",
    "AsyncTransaction",
    "Change",
    "Client",
    "ConstraintFailed",
    "Error",
    "Feed",
    "FeedGone",
    "FeedLine",
    "Moving",
    "Op",
    "OutcomeUnknown",
    "Page",
    "Refused",
    "RolledBack",
    "Row",
    "Slots",
    "Snapshot",
    "SnapshotGone",
    "Transaction",
    "Unavailable",
    "ops",
]
