"""The saved form of what dare-auto has learned. All numbers are little-endian.

    "DAREAUTO", version (u32)
    frames of objects: their number (u32), then one column after another; then a number of 0
    zlib of: the observed and the expected table (f64), then the scalars as JSON
    CRC-32 of all before it (u32)

Requests may run between frames. The scalars come last, so they are never older than an object.
Version 1 has a fifth column and the state of a feedback controller, of which the price is kept.
"""

import dataclasses
import json
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from policies.auto.classes import BINS, CLASSES, Floats
from policies.auto.control import ControlState
from policies.auto.curve import Window
from policies.auto.history import Columns, History
from policies.auto.learner import Traffic
from policies.base import PolicyError

T = TypeVar("T", Traffic, ControlState, Window)

_MAGIC = b"DAREAUTO"
_VERSION = 2
_NUMBER = struct.Struct("<I")
_COLUMN_TYPES = ("<u8", "<f8", "<i8", "<f4")
_COLUMN_TYPES_BY_VERSION = {1: (*_COLUMN_TYPES, "u1"), _VERSION: _COLUMN_TYPES}
_UNUSED = frozenset({"aim", "shortfall_hits", "recently_requested", "recently_first_requested"})
"""Scalars that a state of version 2 may hold, and that the controller has no use for."""
_FRAME_OBJECTS = 16_384
_TABLE_BYTES = CLASSES * BINS * 8


@dataclass(frozen=True)
class Learned:
    """Everything but the objects."""

    requests: int
    traffic: Traffic
    observed: Floats
    expected: Floats
    units: str
    """The curve and the miss cost. The price means nothing under others."""
    objective: str
    control: ControlState
    rent: float


def dump(history: History, learned: Callable[[], Learned]) -> Iterator[bytes]:
    checksum = 0
    for piece in _pieces(history, learned):
        checksum = zlib.crc32(piece, checksum)
        yield piece
    yield _NUMBER.pack(checksum)


def load(saved: bytes) -> tuple[Columns, Learned]:
    body_start, body_end = len(_MAGIC) + _NUMBER.size, len(saved) - _NUMBER.size
    if not saved.startswith(_MAGIC) or body_end < body_start:
        raise PolicyError("this is not a saved dare-auto state")
    (version,) = _NUMBER.unpack_from(saved, len(_MAGIC))
    if version not in _COLUMN_TYPES_BY_VERSION:
        raise PolicyError(
            f"the saved dare-auto state has version {version}; this release reads up to {_VERSION}"
        )
    whole = memoryview(saved)
    if zlib.crc32(whole[:body_end]) != _NUMBER.unpack_from(saved, body_end)[0]:
        raise PolicyError("the saved dare-auto state is damaged: its checksum does not match")
    try:
        columns, rest = _read_frames(whole[body_start:body_end], _COLUMN_TYPES_BY_VERSION[version])
        return columns[: len(_COLUMN_TYPES)], _read_learned(zlib.decompress(rest), version)
    except (ValueError, TypeError, LookupError, AttributeError, struct.error, zlib.error) as error:
        raise PolicyError(f"the saved dare-auto state is damaged: {error}") from None


def _pieces(history: History, learned: Callable[[], Learned]) -> Iterator[bytes]:
    yield _MAGIC + _NUMBER.pack(_VERSION)
    for start in range(1, history.end, _FRAME_OBJECTS):
        columns = history.export(slice(start, start + _FRAME_OBJECTS))
        if count := len(columns[0]):
            typed = zip(columns, _COLUMN_TYPES, strict=True)
            yield _NUMBER.pack(count) + b"".join(data.astype(t).tobytes() for data, t in typed)
    fields = dataclasses.asdict(learned())
    tables = [fields.pop(name).astype("<f8").tobytes() for name in ("observed", "expected")]
    yield _NUMBER.pack(0)
    yield zlib.compress(
        b"".join([*tables, json.dumps(fields, default=np.ndarray.tolist).encode()]), level=1
    )


def _read_frames(data: memoryview, types: tuple[str, ...]) -> tuple[Columns, memoryview]:
    parts = [[np.empty(0, kind)] for kind in types]
    while count := _NUMBER.unpack_from(data)[0]:
        data = data[_NUMBER.size :]
        for column, kind in zip(parts, types, strict=True):
            column.append(np.frombuffer(data, kind, count))
            data = data[column[-1].nbytes :]
    return [np.concatenate(column) for column in parts], data[_NUMBER.size :]


def _read_learned(data: bytes, version: int) -> Learned:
    tables = np.frombuffer(data, "<f8", 2 * CLASSES * BINS).reshape(2, CLASSES, BINS)
    fields = json.loads(data[2 * _TABLE_BYTES :])
    if version == 1:
        _upgrade(fields)
    return Learned(
        requests=int(fields["requests"]),
        traffic=_record(Traffic(), fields["traffic"]),
        observed=tables[0].astype(np.float64),
        expected=tables[1].astype(np.float64),
        units=fields["units"],
        objective=fields["objective"],
        control=_record(ControlState(), fields["control"]),
        rent=float(fields["rent"]),
    )


def _upgrade(fields: dict[str, Any]) -> None:
    del fields["traffic"]["miss_bytes"]
    control = fields["control"]
    # With no objective, a price then bought retention where it now buys bytes.
    price = 0.0 if fields["objective"] == "None None None" else math.exp(control["log_price"])
    price = float(fields["objective"].split()[1].replace("None", "0")) or price
    fields["control"] = {"price": price, "window": {"requests": control["requests"]}}


def _record(blank: T, fields: dict[str, Any]) -> T:
    """`blank`, with the saved value of each field that is named."""
    for name, saved in fields.items():
        if name in _UNUSED:
            continue
        default = getattr(blank, name)
        if isinstance(default, Window):
            _record(default, saved)
            continue
        value = np.array(saved, dtype=np.float64)
        if value.shape != np.shape(default) or not np.isfinite(value).all():
            raise ValueError(f"{name} is not a finite number, or a table of them")
        setattr(blank, name, value if value.ndim else type(default)(value))
    return blank
