"""Strict JSON. A value with no faithful form is an error, since the policy would judge something else."""

import dataclasses
import json
import math
from collections.abc import Callable, Mapping, Set
from datetime import date, time
from decimal import Decimal
from enum import Enum
from pathlib import PurePath
from uuid import UUID

MAX_BODY_BYTES = 8 * 1024 * 1024
MAX_DEPTH = 64

Encoder = Callable[[object], object]


class NotJson(Exception):
    """The message names the place and type of a value, never the value."""


def dump(body: Mapping[str, object], encoder: Encoder | None = None) -> bytes:
    try:
        plain = {key: _plain(value, key, 0, encoder) for key, value in body.items()}
        data = json.dumps(plain, ensure_ascii=False, separators=(",", ":")).encode()
    except NotJson:
        raise
    except UnicodeError:
        raise NotJson("some text is not valid Unicode") from None
    except Exception as error:
        raise NotJson(f"encoding raised {type(error).__name__}") from error
    if len(data) > MAX_BODY_BYTES:
        raise NotJson(f"{len(data)} bytes are more than the limit of {MAX_BODY_BYTES}")
    return data


def _plain(value: object, at: str, depth: int, encoder: Encoder | None) -> object:
    if depth > MAX_DEPTH:
        raise NotJson(f"{at[:80]} contains itself or nests more than {MAX_DEPTH} deep")
    if isinstance(value, float) and not math.isfinite(value):
        raise NotJson(f"{at} is not a finite number")
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        members: dict[str, object] = {}
        for key, member in value.items():
            name = _plain(key, f"a key of {at}", depth + 1, encoder)
            if not isinstance(name, str | int):
                raise NotJson(f"{at} has a key of type {type(key).__name__}")
            name = name if isinstance(name, str) else json.dumps(name)
            if name in members:
                raise NotJson(f"{at} has two keys that are the same in JSON")
            members[name] = _plain(member, f"{at}.{name}", depth + 1, encoder)
        return members
    if isinstance(value, list | tuple | Set):
        items = [_plain(item, f"{at}[{index}]", depth + 1, encoder) for index, item in enumerate(value)]
        # An approval covers exact arguments, so a set must read the same in every process.
        return sorted(items, key=json.dumps) if isinstance(value, Set) else items
    return _plain(_simpler(value, at, encoder), at, depth + 1, encoder)


def _simpler(value: object, at: str, encoder: Encoder | None) -> object:
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, PurePath | UUID | Decimal):
        return str(value)
    if isinstance(value, bytes | bytearray):
        try:
            return value.decode()
        except UnicodeError:
            pass
    elif not isinstance(value, type):
        if dataclasses.is_dataclass(value):
            return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        if callable(model_dump := getattr(value, "model_dump", None)):
            return model_dump(mode="json")
    if encoder is None:
        raise NotJson(f"{at} is of type {type(value).__name__}, which has no JSON form; see Gate(encoder=...)")
    return encoder(value)
