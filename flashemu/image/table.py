"""Reads the mapping table back into objects.

Every change writes its new entries before it clears the old ones, and an entry is written only
after its bytes. So whenever a process dies, the table holds each object whole in its old form, its
new form or both, beside some leftovers. An object is the newest version of its key whose extents
run without a gap from a FIRST entry to a LAST one.
"""

import os
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from flashemu.image import layout
from flashemu.settings import NandSpec

Entries = NDArray[Any]
"""Rows of `layout.ENTRY_DTYPE`."""

_CHECKED_BYTES = layout.ENTRY_BYTES - 8


@dataclass(frozen=True)
class Table:
    entries: Entries
    rows: NDArray[np.intp]
    """Those that belong to unexpired objects: one object after another, each in its own order."""
    occupied: NDArray[np.bool_]
    damaged: NDArray[np.intp]
    expired_objects: int

    @cached_property
    def live(self) -> NDArray[np.bool_]:
        """For each row of the table, whether it is among `rows`."""
        live = np.zeros(len(self.entries), dtype=np.bool_)
        live[self.rows] = True
        return live

    @cached_property
    def starts(self) -> NDArray[np.intp]:
        """Where in `rows` each object starts."""
        return np.flatnonzero(self.entries["flags"][self.rows] & layout.FIRST)

    def of_objects(self, field: str) -> NDArray[Any]:
        """A field of each object's first entry."""
        return self.entries[field][self.rows[self.starts]]

    def sizes_bytes(self) -> NDArray[np.int64]:
        bodies = self.entries["body_bytes"][self.rows].astype(np.int64)
        return np.add.reduceat(bodies, self.starts)


class _ExtentRow(NamedTuple):
    row: int
    offset: int
    body_bytes: int
    flags: int


def read_table(descriptor: int, spec: NandSpec, now_s: float) -> Table:
    at = layout.table_at(spec)
    data = bytearray(max(0, os.fstat(descriptor).st_size - at))
    done = 0
    while done < len(data) and (
        count := os.preadv(descriptor, [memoryview(data)[done:]], at + done)
    ):
        done += count
    entries = np.frombuffer(data, layout.ENTRY_DTYPE, len(data) // layout.ENTRY_BYTES)
    occupied = entries.view("<u8").reshape(-1, layout.ENTRY_BYTES // 8).any(axis=1)
    rows = np.flatnonzero(occupied)
    sound = _are_sound(data, entries, rows, spec)
    damaged, rows = rows[~sound], _in_order(entries, rows[sound])
    expired = entries["deadline_s"][rows] <= now_s
    expired_objects = int(np.count_nonzero(entries["flags"][rows[expired]] & layout.FIRST))
    return Table(entries, rows[~expired], np.asarray(occupied), damaged, expired_objects)


def _are_sound(
    data: bytearray, entries: Entries, rows: NDArray[np.intp], spec: NandSpec
) -> NDArray[np.bool_]:
    starts = (rows * layout.ENTRY_BYTES).data
    checks = (xxh3_64_intdigest(data[start : start + _CHECKED_BYTES]) for start in starts)
    ends = entries["position"].astype(np.int64) + entries["meta_bytes"] + entries["body_bytes"]
    sound: NDArray[np.bool_] = (
        (np.fromiter(checks, np.uint64, len(rows)) == entries["check"][rows])
        & (entries["block"][rows] < spec.blocks)
        & (ends[rows] <= spec.slot_bytes)
    )
    return sound


def _in_order(entries: Entries, rows: NDArray[np.intp]) -> NDArray[np.intp]:
    """The rows that make whole objects. Nearly every key has just those, and is done in bulk."""
    later = entries["flags"][rows] & layout.FIRST == 0
    rows = rows[np.lexsort((entries["offset"][rows], later, entries["key"][rows]))]
    keys, offsets = entries["key"][rows], entries["offset"][rows]
    follows = offsets == np.roll(offsets + entries["body_bytes"][rows], 1)
    for field in ("serial", "deadline_s"):
        follows &= entries[field][rows] == np.roll(entries[field][rows], 1)
    opens = keys != np.roll(keys, 1)
    opens[:1] = True
    expected = layout.FIRST * opens | layout.LAST * np.roll(opens, -1)
    fits = (entries["flags"][rows] == expected) & (opens | follows)
    untidy = np.isin(keys, keys[~fits])
    return np.append(rows[~untidy], _without_leftovers(entries, rows[untidy]))


def _without_leftovers(entries: Entries, rows: NDArray[np.intp]) -> NDArray[np.intp]:
    # A serial number can be used again after a restart, and a power loss may then leave pieces of
    # both objects. Their deadlines tell them apart.
    versions: defaultdict[tuple[int, float, int], list[_ExtentRow]] = defaultdict(list)
    fields = entries[rows][["serial", "deadline_s", "key", "offset", "body_bytes", "flags"]]
    for row, entry in zip(rows.tolist(), fields.tolist(), strict=True):
        versions[entry[:3]].append(_ExtentRow(row, *entry[3:]))
    newest = {
        version[-1]: joined for version in sorted(versions) if (joined := _join(versions[version]))
    }
    return np.array([row for joined in newest.values() for row in joined], dtype=np.intp)


def _join(pieces: list[_ExtentRow]) -> list[int]:
    """The rows of a whole object, or none."""
    # Where two extents start together, the longer was being split when the process died.
    pieces.sort(key=lambda piece: piece.body_bytes)
    starting = {None if piece.flags & layout.FIRST else piece.offset: piece for piece in pieces}
    rows = []
    piece = starting.pop(None, None)
    while piece is not None:
        rows.append(piece.row)
        if piece.flags & layout.LAST:
            return rows
        piece = starting.pop(piece.offset + piece.body_bytes, None)
    return []
