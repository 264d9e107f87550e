"""JSON with exact numbers. The standard encoder cannot write a Decimal or a very long int."""

import json
import math
from collections.abc import Mapping
from decimal import Context, Decimal, InvalidOperation
from typing import Any

# A value's limit, and the three levels of a request around it.
_MAX_DEPTH = 100 + 3
# The caller's own context might turn a number out of range into NaN.
_STRICT = Context(traps=[InvalidOperation])
_string = json.JSONEncoder(ensure_ascii=False).encode


def encode(value: object) -> bytes:
    # A lone surrogate has no UTF-8, and Python's escape for it is also JSON's.
    return _text(value, 0).encode(errors="backslashreplace")


def decode(data: bytes) -> Any:
    return json.loads(data, parse_int=_integer, parse_float=_decimal)


def _text(value: object, depth: int) -> str:
    if isinstance(value, str):
        return _string(value)
    if value is None:
        return "null"
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float) and math.isfinite(value):
        return float.__repr__(value)
    if isinstance(value, int | float | Decimal):
        number = Decimal(value)
        if not number.is_finite():
            raise ValueError(f"{value} is no JSON number: store None or a string")
        return str(number)
    if depth == _MAX_DEPTH:
        raise ValueError("the value holds itself, or is nested over 100 deep: flatten it")
    if isinstance(value, list | tuple):
        return "[" + ",".join([_text(item, depth + 1) for item in value]) + "]"
    if isinstance(value, Mapping):
        fields = [f"{_name(name)}:{_text(item, depth + 1)}" for name, item in value.items()]
        return "{" + ",".join(fields) + "}"
    raise TypeError(
        f"a value of type {type(value).__name__} has no JSON form: "
        "convert it to a str, a number, a list or a dict"
    )


def _name(name: object) -> str:
    if not isinstance(name, str):
        raise TypeError(f"a dict has a key of type {type(name).__name__}: JSON needs a str")
    return _string(name)


def _integer(text: str) -> int | Decimal:
    try:
        return int(text)
    except ValueError:  # The interpreter limits an int's digits, since converting them is slow.
        return Decimal(text)


def _decimal(text: str) -> Decimal:
    try:
        return Decimal(text, _STRICT)
    except InvalidOperation:
        raise OverflowError(
            "the request succeeded, but a number in its answer has an exponent too large for "
            "Decimal: read that value with another client"
        ) from None
