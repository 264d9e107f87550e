"""Knows the replicas of one shard, and asks one of them once."""

import json
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import httpx

from . import _errors, _input, _json
from ._errors import Error, OutcomeUnknown, Refused, Unavailable
from ._network import Network

_CONNECT_SECONDS = 2.0
_STATUS_SECONDS = 2.0
# How long the members and the level are taken to stay the same.
_FRESH_SECONDS = 30.0


@dataclass(frozen=True)
class Replica:
    url: str
    level: int
    seen: float


class Replicas:
    """A replica is asked for its status before it gets any work, so work never goes astray."""

    def __init__(
        self,
        network: Network,
        urls: list[str],
        token: str | None,
        shard: str | None,
        discover: bool,
    ) -> None:
        self._network = network
        self._given = urls
        self._headers = {} if token is None else {"authorization": _input.bearer(token)}
        self._shard = shard
        self._discovers = discover
        # The members' URLs, each with the uid of the shard that named it.
        self._found: dict[str, str] = {}
        self._current: Replica | None = None
        self._failed: str | None = None

    async def choose(self) -> Replica:
        current = self._current
        if current and time.monotonic() - current.seen < _FRESH_SECONDS:
            return current
        if self._shard is None and len(self._given) > 1:
            await self._refuse_several_shards()
        urls = list(dict.fromkeys([*self._given, *self._found]))
        last = current.url if current else self._failed
        if last in urls:
            first = urls.index(last) + (current is None)
            urls = urls[first:] + urls[:first]
        errors: list[Error] = []
        for url in urls:
            try:
                self._current = replica = await self._examine(url)
                return replica
            except Error as error:
                errors.append(error)
        self._current = None
        if all(isinstance(error, Refused) for error in errors):
            raise errors[0]
        raise Unavailable("no replica serves: " + "; ".join(map(str, errors)))

    def leave(self, replica: Replica) -> None:
        # Another call may have moved on already.
        if self._current is replica:
            self._current, self._failed = None, replica.url

    async def ask(
        self, url: str, method: str, target: str, body: bytes, key: str | None, timeout: float
    ) -> Any:
        """Gives the decoded answer. Raises `Unavailable` only if the request had no effect."""
        headers = dict(self._headers)
        if key is not None:
            headers["idempotency-key"] = key
            # A replica of the first release would ignore the header. It refuses this parameter.
            target += "?conditional=1"
        if body:
            headers["content-type"] = "application/json"
        # A URL can come to lead elsewhere. A replica of another shard refuses this.
        if self._shard is not None and target != "/v1/status":
            headers["xashard-shard"] = self._shard
        limits = {"timeout": httpx.Timeout(timeout, connect=_CONNECT_SECONDS).as_dict()}
        try:
            response = await self._network.send(
                httpx.Request(
                    method, url + target, headers=headers, content=body, extensions=limits
                )
            )
        except httpx.InvalidURL:
            raise Refused("a key or a name is far too long: the limit is 4096 bytes") from None
        except (httpx.ConnectError, httpx.ConnectTimeout) as cause:
            if "CERTIFICATE_VERIFY_FAILED" in str(cause):
                raise Refused(f"{url} is not trusted ({cause}): check `ca` and the host") from cause
            raise Unavailable(f"{url} cannot be reached ({cause!r})") from cause
        except (httpx.RequestError, OSError) as cause:
            raise OutcomeUnknown(f"{url} gave no answer ({cause!r})") from cause
        return _read(url, method, response)

    async def _status(self, url: str) -> dict[str, Any]:
        status = await self.ask(url, "GET", "/v1/status", b"", None, _STATUS_SECONDS)
        if not isinstance(status, dict) or not {"shard", "members"} <= status.keys():
            raise Refused(f"{url} is not a replica of xashard: check the URL")
        return status

    async def _refuse_several_shards(self) -> None:
        """Else whichever is up first would get the ops that name no shard."""
        names = set()
        for url in self._given:
            with suppress(Error):
                names.add((await self._status(url))["shard"])
        if len(names) > 1:
            raise Refused(
                f"the URLs are of several shards ({', '.join(sorted(names))}): "
                "give those of one, and name the others in ops"
            )

    async def _examine(self, url: str) -> Replica:
        status = await self._status(url)
        uid = status.get("uid")
        if self._shard is None:
            self._shard = status["shard"]
        if status["shard"] != self._shard:
            raise Refused(f"{url} is of shard {status['shard']}, not {self._shard}: check the URL")
        if uid is None:
            raise Unavailable(f"{url} is blank: wait until it has joined its shard")
        # A member's address may mean another cluster from here, as 127.0.0.1 does past a tunnel.
        if url not in self._given and self._found.get(url) != uid:
            raise Unavailable(f"{url} is of another shard that is also named {self._shard}")
        if self._discovers:
            # The token must not be led from TLS to plain HTTP.
            scheme = url.partition(":")[0] + ":"
            urls = [member["url"].rstrip("/") for member in status["members"]]
            self._found = {found: uid for found in urls if found.startswith(scheme)}
        return Replica(url, status.get("level", 1), time.monotonic())


def _read(url: str, method: str, response: httpx.Response) -> Any:
    status = response.status_code
    foreign = f"{url} answered HTTP {status}, and not as xashard does"
    try:
        answer = _json.decode(response.content)
    except (json.JSONDecodeError, UnicodeDecodeError):
        if status in (400, 413, 414, 431):
            raise Refused(f"{foreign}: the request is malformed or too large") from None
        raise OutcomeUnknown(foreign) from None
    code = answer.get("code") if isinstance(answer, dict) else None
    if status == 200 and (method == "GET" or code in ("XA_OK", "XA_RDONLY")):
        return answer
    raise _errors.from_answer(answer) if isinstance(code, str) else OutcomeUnknown(foreign)
