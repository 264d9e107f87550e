"""Splits the feed's answer into its lines."""

import json
from typing import Any

import httpx

from . import _errors, _json
from ._errors import Unavailable
from ._network import Stream


class Lines:
    """httpx would also split at the line breaks of Unicode, which a key or value may hold."""

    def __init__(self, url: str, stream: Stream) -> None:
        self._url = url
        self._stream = stream
        self._unread = bytearray()

    async def next(self) -> dict[str, Any]:
        """Raises the error with which a feed ends, as well as that of a broken connection."""
        searched = 0
        while (end := self._unread.find(b"\n", searched)) < 0:
            searched = len(self._unread)
            try:
                chunk = await self._stream.read()
            except (httpx.RequestError, OSError) as cause:
                raise Unavailable(f"{self._url} sent no more ({cause!r})") from cause
            if not chunk:
                raise Unavailable(f"{self._url} ended it")
            self._unread += chunk
        text = bytes(self._unread[:end])
        del self._unread[: end + 1]
        try:
            line = _json.decode(text)
        except (json.JSONDecodeError, UnicodeDecodeError):
            line = None
        match line:
            case {"cursor": str(), "changes": list()}:
                return dict(line)
            case {"code": str()}:
                raise _errors.from_answer(line)
        raise Unavailable(f"{self._url} sent a line that is not of the feed")

    async def close(self) -> None:
        await self._stream.close()
