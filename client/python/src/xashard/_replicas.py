"""Knows the replicas of one shard, and asks one of them once."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import httpx

from . import _errors, _input, _json
from ._errors import Error, OutcomeUnknown, Refused, Unavailable
from ._lines import Lines
from ._network import Network

_CONNECT_SECONDS = 2.0
_STATUS_SECONDS = 2.0
# How long the members and the level are taken to stay the same.
_FRESH_SECONDS = 30.0


@dataclass(frozen=True)
class Replica:
    url: str
    uid: str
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
        self._token = token
        self._headers = {} if token is None else {"authorization": _input.bearer(token)}
        self.shard = shard
        self._discovers = discover
        # The members' URLs, each with the uid of the shard that named it.
        self._found: dict[str, str] = {}
        self._current: Replica | None = None
        self._failed: str | None = None

    async def choose(self) -> Replica:
        current = self._current
        if current and time.monotonic() - current.seen < _FRESH_SECONDS:
            return current
        if self.shard is None and len(self._given) > 1:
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
        with _sending(url):
            request = self._request(url, method, target, body, key, timeout)
            response = await self._network.send(request)
        return _read(url, method, response)

    async def listen(self, url: str, target: str, timeout: float) -> Lines:
        """For an answer that never ends. `timeout` is the longest silence."""
        with _sending(url):
            opened = await self._network.open(self._request(url, "GET", target, b"", None, timeout))
        if isinstance(opened, httpx.Response):
            raise _refusal(url, opened)
        return Lines(url, opened)

    async def glance(self, target: str) -> Any:
        """Asks once, and briefly, for what the client can do without."""
        return await self.ask((await self.choose()).url, "GET", target, b"", None, _STATUS_SECONDS)

    async def of_other_shards(self) -> dict[str, "Replicas"]:
        """Those of the directory, if its URLs mean here what they mean to the shard."""
        if not self._discovers:
            return {}
        own = await self.choose()
        directory = {
            shard: _of_same_scheme(own.url, urls)
            for shard, urls in (await self.glance("/v1/directory"))["shards"].items()
        }
        listed = directory.pop(self.shard, [])
        if own.url not in listed and not await self._lead_to(own.uid, listed):
            return {}
        return {
            shard: Replicas(self._network, urls, self._token, shard, discover=False)
            for shard, urls in directory.items()
            if urls
        }

    async def _lead_to(self, uid: str, urls: list[str]) -> bool:
        for url in urls:
            with suppress(Error):
                return bool((await self._status(url)).get("uid") == uid)
        return False

    def _request(
        self, url: str, method: str, target: str, body: bytes, key: str | None, timeout: float
    ) -> httpx.Request:
        headers = dict(self._headers)
        if key is not None:
            headers["idempotency-key"] = key
            # A replica of the first release would ignore the header. It refuses this parameter.
            target += "?conditional=1"
        if body:
            headers["content-type"] = "application/json"
        # A URL can come to lead elsewhere. A replica of another shard refuses this.
        if self.shard is not None and target != "/v1/status":
            headers["xashard-shard"] = self.shard
        limits = {"timeout": httpx.Timeout(timeout, connect=_CONNECT_SECONDS).as_dict()}
        return httpx.Request(method, url + target, headers=headers, content=body, extensions=limits)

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
        if self.shard is None:
            self.shard = status["shard"]
        if status["shard"] != self.shard:
            raise Refused(f"{url} is of shard {status['shard']}, not {self.shard}: check the URL")
        if uid is None:
            raise Unavailable(f"{url} is blank: wait until it has joined its shard")
        # A member's address may mean another cluster from here, as 127.0.0.1 does past a tunnel.
        if url not in self._given and self._found.get(url) != uid:
            raise Unavailable(f"{url} is of another shard that is also named {self.shard}")
        if self._discovers:
            urls = [member["url"] for member in status["members"]]
            self._found = dict.fromkeys(_of_same_scheme(url, urls), uid)
        return Replica(url, uid, status.get("level", 1), time.monotonic())


def _of_same_scheme(url: str, others: list[str]) -> list[str]:
    """The token must not be led from TLS to plain HTTP."""
    scheme = url.partition(":")[0] + ":"
    return [other.rstrip("/") for other in others if other.startswith(scheme)]


@contextmanager
def _sending(url: str) -> Iterator[None]:
    try:
        yield
    except httpx.InvalidURL:
        raise Refused("a key or a name is far too long: the limit is 4096 bytes") from None
    except (httpx.ConnectError, httpx.ConnectTimeout) as cause:
        if "CERTIFICATE_VERIFY_FAILED" in str(cause):
            raise Refused(f"{url} is not trusted ({cause}): check `ca` and the host") from cause
        raise Unavailable(f"{url} cannot be reached ({cause!r})") from cause
    except (httpx.RequestError, OSError) as cause:
        raise OutcomeUnknown(f"{url} gave no answer ({cause!r})") from cause


def _read(url: str, method: str, response: httpx.Response) -> Any:
    if response.status_code == 200:
        with suppress(json.JSONDecodeError, UnicodeDecodeError):
            answer = _json.decode(response.content)
            if method == "GET" or _code(answer) in ("XA_OK", "XA_RDONLY"):
                return answer
    raise _refusal(url, response)


def _refusal(url: str, response: httpx.Response) -> Error:
    status = response.status_code
    foreign = f"{url} answered HTTP {status}, and not as xashard does"
    try:
        answer = _json.decode(response.content)
    except (json.JSONDecodeError, UnicodeDecodeError):
        if status in (400, 413, 414, 431):
            return Refused(f"{foreign}: the request is malformed or too large")
        return OutcomeUnknown(foreign)
    is_ours = isinstance(_code(answer), str)
    return _errors.from_answer(answer) if is_ours else OutcomeUnknown(foreign)


def _code(answer: object) -> object:
    return answer.get("code") if isinstance(answer, dict) else None
