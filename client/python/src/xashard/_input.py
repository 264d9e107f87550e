"""Checks what the caller gives, and puts it in the form that HTTP needs."""

import json
import math
import os
import re
import ssl
from pathlib import Path
from urllib.parse import quote, urlencode

import httpx

Ca = str | os.PathLike[str] | ssl.SSLContext


def base_url(text: str) -> str:
    try:
        url = httpx.URL(text)
    except httpx.InvalidURL as cause:
        raise ValueError(f"a URL is malformed ({cause}): write it as http://HOST:PORT") from None
    if "@" in text or "?" in text or "#" in text:
        raise ValueError("a URL has a user, a query or a fragment: write it as http://HOST:PORT")
    if url.scheme not in ("http", "https") or not url.host or (url.port or 0) > 65535:
        raise ValueError(f"{text!r} is no URL of a replica: write it as http://HOST:PORT")
    return str(url).rstrip("/")


def tls_context(ca: Ca | None, urls: list[str]) -> ssl.SSLContext:
    if len({url.partition(":")[0] for url in urls}) != 1:
        raise ValueError("give one URL or more, all http or all https")
    if urls[0].startswith("http:"):
        if ca is not None:
            raise ValueError(f"`ca` is given, but {urls[0]} has no TLS: write https://")
        # It is never used, and loading the system's CAs takes a while.
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if ca is None or isinstance(ca, ssl.SSLContext):
        return ca or ssl.create_default_context()
    data = Path(ca).read_bytes()
    try:
        text = data.decode(json.detect_encoding(data)).encode("ascii", "ignore").decode()
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.load_verify_locations(cadata="\n".join(line.strip() for line in text.splitlines()))
    except (ssl.SSLError, ValueError):
        raise ValueError(f"{ca} has no certificate in PEM form: give the CA's .crt file") from None
    return context


def bearer(token: str) -> str:
    # The token stays out of the message, which may be logged.
    token = token.removeprefix("\ufeff").strip()
    if not re.fullmatch(r"[!-~]+", token):
        raise ValueError("the token is empty, or not one word of ASCII: give one line of its file")
    return f"Bearer {token}"


def idempotency_key(key: str) -> str:
    if not re.fullmatch(r"[ -~]{1,255}", key) or key != key.strip():
        raise ValueError(
            "the idempotency key must be 1 to 255 printable ASCII characters, with no space at "
            "either end: hash any other text"
        )
    return key


def milliseconds(name: str, seconds: float) -> int:
    if not 0 <= seconds <= 86400:
        raise ValueError(f"`{name}` is {seconds}: give seconds, from 0 to 86400")
    return math.ceil(seconds * 1000)


def segment(name: str, text: object) -> str:
    """One segment of a path. Dots are escaped too, or `..` would climb out of it."""
    if not isinstance(text, str):
        raise TypeError(f"the {name} is of type {type(text).__name__}: give a str")
    return quote(text, safe="").replace(".", "%2E")


def query(**fields: object) -> str:
    given = {
        name: "true" if value is True else value
        for name, value in fields.items()
        if value is not None
    }
    return "?" + urlencode(given) if given else ""
