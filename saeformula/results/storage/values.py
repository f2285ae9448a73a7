"""Single values as JSON that remembers their types. Reading it only parses; nothing is evaluated."""

from __future__ import annotations

import datetime as dt
import json
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import SaeError


def dumps(value: object) -> str:
    """`value` as ASCII text that `loads` turns into an equal value of the same type."""
    return json.dumps(_tagged(value), allow_nan=False, separators=(",", ":"))


def loads(text: str) -> Any:
    """The value that `dumps` wrote."""
    return json.loads(text, object_hook=_untagged)


def _tagged(value: object) -> object:
    """JSON's own types as they are, and every other as an object whose one key names the type."""
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    elif isinstance(value, np.generic):
        value = value.item()
    match value:
        case float() if not np.isfinite(value):
            return {"float": repr(value)}
        case None | bool() | int() | float() | str():
            return value
        case list():
            return [_tagged(item) for item in value]
        case tuple():
            return {"tuple": _tagged(list(value))}
        case dict():
            return {"dict": [_tagged([key, item]) for key, item in value.items()]}
        case np.ndarray() if value.dtype.kind in "biufUO":
            return {"array": [value.dtype.str, _tagged(value.tolist())]}
        case _ if value is pd.NA or value is pd.NaT:
            return {"missing": str(value)}
        case pd.Timestamp():
            return {"timestamp": [value.isoformat(), value.unit, getattr(value.tz, "key", None)]}
        case dt.datetime():
            return {"datetime": value.isoformat()}
        case dt.date():
            return {"date": value.isoformat()}
        case pd.Timedelta():
            return {"timedelta": value.isoformat()}
        case pd.Period():
            return {"period": [value.ordinal, value.freqstr]}
        case pd.Interval():
            return {"interval": _tagged([value.left, value.right, value.closed])}
        case Decimal():
            return {"decimal": str(value)}
        case bytes():
            return {"bytes": value.hex()}
    raise SaeError(
        f"Cannot save {value!r}, which is of type {type(value).__name__}. "
        "Labels and attributes must be text, numbers, dates or periods; convert it with str()."
    )


def _timestamp(text: str, unit: Any, zone: str | None) -> pd.Timestamp:
    moment = pd.Timestamp(text).as_unit(unit)
    return moment.tz_convert(zone) if zone else moment


_READERS: dict[str, Callable[[Any], object]] = {
    "float": float,
    "tuple": tuple,
    "dict": dict,
    "array": lambda parts: np.array(parts[1], dtype=np.dtype(parts[0])),
    "missing": lambda text: pd.NaT if text == "NaT" else pd.NA,
    "timestamp": lambda parts: _timestamp(*parts),
    "datetime": dt.datetime.fromisoformat,
    "date": dt.date.fromisoformat,
    "timedelta": pd.Timedelta,
    "period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    "interval": lambda parts: pd.Interval(*parts),
    "decimal": Decimal,
    "bytes": bytes.fromhex,
}


def _untagged(tagged: dict[str, Any]) -> object:
    ((tag, content),) = tagged.items()
    return _READERS[tag](content)
