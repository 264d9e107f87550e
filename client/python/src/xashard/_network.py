"""The only code that differs between the blocking client and the async one."""

import ssl
import time
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, Protocol

import anyio
import httpx

# Each caller holds one connection at most. With a cap, callers that wait for a lock could keep its
# holder from committing.
_LIMITS = httpx.Limits(max_connections=None, max_keepalive_connections=100)


class Stream(NamedTuple):
    """The body of an answer, as it arrives."""

    read: Callable[[], Awaitable[bytes]]
    """Gives nothing at its end."""
    close: Callable[[], Awaitable[None]]


class Network(Protocol):
    async def send(self, request: httpx.Request) -> httpx.Response: ...

    async def open(self, request: httpx.Request) -> Stream | httpx.Response:
        """Gives any answer but 200 whole."""

    async def sleep(self, seconds: float) -> None: ...

    async def close(self) -> None: ...

    def shield(self) -> AbstractContextManager[object]:
        """Lets a task that is being cancelled go on to clean up."""


class AsyncNetwork:
    def __init__(self, tls: ssl.SSLContext) -> None:
        self._http = httpx.AsyncClient(verify=tls, limits=_LIMITS, trust_env=False)

    async def send(self, request: httpx.Request) -> httpx.Response:
        return await self._http.send(request)

    async def open(self, request: httpx.Request) -> Stream | httpx.Response:
        response = await self._http.send(request, stream=True)
        if response.status_code != 200:
            await response.aread()
            return response
        chunks = response.aiter_bytes()
        return Stream(lambda: anext(chunks, b""), response.aclose)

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

    async def open(self, request: httpx.Request) -> Stream | httpx.Response:
        response = self._http.send(request, stream=True)
        if response.status_code != 200:
            response.read()
            return response
        chunks = response.iter_bytes()

        async def read() -> bytes:
            return next(chunks, b"")

        async def close() -> None:
            response.close()

        return Stream(read, close)

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)  # noqa: ASYNC251

    async def close(self) -> None:
        self._http.close()

    def shield(self) -> AbstractContextManager[object]:
        return nullcontext()
