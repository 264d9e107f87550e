"""The client of xashard, a sharded, replicated key-value store. See docs/python.md.

All logic is written once, as coroutines over a `Network`. `AsyncClient` gives them one that awaits.
`Client` gives them one that blocks, so that they run to their end with no event loop.
"""

from . import ops
from ._blocking import Client, Transaction
from ._client import AsyncClient
from ._errors import (
    AccessDenied,
    ConstraintFailed,
    Error,
    OutcomeUnknown,
    Refused,
    RolledBack,
    Unavailable,
)
from ._transaction import AsyncTransaction
from .ops import Op, Page, Row

__all__ = [
    "AccessDenied",
    "AsyncClient",
    "AsyncTransaction",
    "Client",
    "ConstraintFailed",
    "Error",
    "Op",
    "OutcomeUnknown",
    "Page",
    "Refused",
    "RolledBack",
    "Row",
    "Transaction",
    "Unavailable",
    "ops",
]
