"""Sends requests on sharded tables straight to a shard that owns their keys.

Every replica passes a request on, so whenever in doubt it goes to the client's own shard.
"""

import math
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ._errors import Error, Unavailable
from ._sender import Request, Sender
from ._slots import Slots, shards_of

_MAP_SECONDS = 5.0
# How long a directory is kept, and a shard that was out of reach is left alone.
_DIRECTORY_SECONDS = 60.0


class Router:
    def __init__(self, own: Sender) -> None:
        self.own = own
        self._slots = Slots()
        self._others: dict[str, Sender] = {}
        self._slots_asked = self._directory_asked = -math.inf

    async def shards(self, ops: list[dict[str, Any]]) -> set[str]:
        """Where the ops run, as far as the map tells."""
        if time.monotonic() - self._slots_asked >= _MAP_SECONDS:
            # Meanwhile the other callers go without one.
            self._slots, self._slots_asked = Slots(), time.monotonic()
            with suppress(Unavailable):
                await self.own.replicas.choose()
                # The first release has no such route.
                with suppress(Error):
                    self._slots = Slots.from_answer(await self.own.replicas.glance("/v1/slots"))
        own = self.own.replicas.shard or ""
        return {shard for op in ops for shard in shards_of(self._slots, op, own)}

    def forget(self) -> None:
        self._slots_asked = -math.inf

    async def send(self, request: Request, ops: list[dict[str, Any]]) -> Any:
        """Sends a request that runs `ops`. Its `lock_wait` is for each shard."""
        shards = await self.shards(ops)
        request = replace(request, lock_wait=request.lock_wait * len(shards))
        # Each shard has its own idempotency keys, and a repeat must find the first copy's.
        if (
            request.key is None
            and shards
            and self.own.replicas.shard not in shards
            and all(op["table"] in self._slots.tables for op in ops)
            and (owner := await self._reach(min(shards)))
        ):
            try:
                return await owner.send(request)
            except Unavailable:
                self._others.pop(min(shards), None)
        return await self.own.send(request)

    async def _reach(self, shard: str) -> Sender | None:
        if time.monotonic() - self._directory_asked >= _DIRECTORY_SECONDS:
            self._directory_asked = time.monotonic()
            with suppress(Error):
                self._others = {
                    name: replace(self.own, replicas=replicas, patience=0)
                    for name, replicas in (await self.own.replicas.of_other_shards()).items()
                }
        if sender := self._others.get(shard):
            try:
                await sender.replicas.choose()
            except Error:
                self._others.pop(shard, None)
                return None
        return sender
