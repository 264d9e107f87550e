"""The only code that differs between the blocking client and the async one."""

import ssl
import time
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

import anyio
import httpx

# Each caller holds one connection at most. With a cap, callers that wait for a lock could keep its
# holder from committing.
_LIMITS = httpx.Limits(max_connections=None, max_keepalive_connections=100)


class Network(Protocol):
    async def send(self, request: httpx.Request) -> httpx.Response: ...

    async def sleep(self, seconds: float) -> None: ...

    async def close(self) -> None: ...

    def shield(self) -> AbstractContextManager[object]:
        """Lets a task that is being cancelled go on to clean up."""


class AsyncNetwork:
    def __init__(self, tls: ssl.SSLContext) -> None:
        self._http = httpx.AsyncClient(verify=tls, limits=_LIMITS, trust_env=False)

    async def send(self, request: httpx.Request) -> httpx.Response:
        return await self._http.send(request)

    async def sleep(self, seconds: float) -> None:
        await anyio.sleep(seconds)

    async def close(self) -> None:
        with self.shield():
            await self._http.aclose()

    def shield(self) -> AbstractContextManager[object]:
        return anyio.CancelScope(shield=True)


class BlockingNetwork:
    """Its coroutines never suspend."""

    def __init__(self, tls: ssl.SSLContext) -> None:
        self._http = httpx.Client(verify=tls, limits=_LIMITS, trust_env=False)

    async def send(self, request: httpx.Request) -> httpx.Response:
        return self._http.send(request)

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)  # noqa: ASYNC251

    async def close(self) -> None:
        self._http.close()

    def shield(self) -> AbstractContextManager[object]:
        return nullcontext()
