"""Numbers a trace's objects in the order in which they are met.

A name in a dictionary takes some 250 bytes, and a log can hold millions. So past a limit, names
move to a temporary file, and memory keeps a 64-bit hash of each.
"""

import itertools
from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from loadgen.traces.pipeline.external_sort import RecordFile

Name = str | tuple[str, str]
"""An id or a path, or a pair of host and path."""
Objects = Sequence[Name] | NDArray[np.uint64]
"""A numeric id stands for the name that spells it."""

_MOST_NAMES_IN_MEMORY = 2**19
_SLOT_BITS = 19
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)
_BYTE = np.dtype([("byte", "u1")])


class ObjectTable:
    def __init__(self) -> None:
        self._places: defaultdict[Name, int] = defaultdict(itertools.count().__next__)
        # Recent numeric ids, by hash, each with its place: most need no dictionary look-up.
        self._recent: NDArray[np.uint64] | None = None
        self._file: _NameFile | None = None
        self._hashes = np.empty(0, np.int64)
        self._places_by_hash = np.empty(0, np.uint32)

    def places(self, objects: Objects) -> NDArray[np.int64]:
        if isinstance(objects, np.ndarray):
            return self._places_of_ids(objects)
        if self._file:
            self._recall([name for name in set(objects) if name not in self._places])
        places = np.fromiter(map(self._places.__getitem__, objects), np.int64)
        if len(self._places) > _MOST_NAMES_IN_MEMORY:
            self._spill()
        return places

    def close(self) -> int:
        """Free what only `places` needs. Returns the number of objects."""
        if self._file is None:
            return len(self._places)
        self._spill()
        self._hashes, self._places_by_hash = np.empty(0, np.int64), np.empty(0, np.uint32)
        return self._file.count

    def names(self, places: NDArray[np.int64]) -> tuple[Sequence[str], list[str], bool]:
        """The names at these places, their hosts, and whether the names need them."""
        if self._file:
            hosts = self._file.hosts
            names = _StoredNames(self._file, places, hosts.are_several)
            return names, sorted(hosts.names), hosts.are_several
        every = list(self._places)
        objects, hosts = [every[place] for place in places.tolist()], _Hosts()
        hosts.add(objects)
        several = hosts.are_several
        return [_spelled(name, several) for name in objects], sorted(hosts.names), several

    def _recall(self, names: list[Name]) -> None:
        hashes = np.fromiter(map(hash, names), np.int64, len(names))
        rows = np.searchsorted(self._hashes, hashes).clip(max=len(self._hashes) - 1)
        known = self._hashes[rows] == hashes
        places = self._places_by_hash[rows[known]].tolist()
        self._places.update(zip(itertools.compress(names, known.tolist()), places, strict=True))

    def _spill(self) -> None:
        file = self._file = self._file or _NameFile()
        first = file.count
        new = [name for name, place in self._places.items() if place >= first]
        self._places.clear()
        file.append(new)
        hashes = np.fromiter(map(hash, new), np.int64, len(new))
        order = np.argsort(hashes)
        rows = np.searchsorted(self._hashes, hashes[order])
        self._hashes = np.insert(self._hashes, rows, hashes[order])
        self._places_by_hash = np.insert(self._places_by_hash, rows, first + order)

    def _places_of_ids(self, ids: NDArray[np.uint64]) -> NDArray[np.int64]:
        if self._recent is None:
            self._recent = np.zeros((2**_SLOT_BITS, 2), np.uint64)
            self._recent[0, 0] = 1  # Id 0 hashes to slot 0, which must not seem to hold it.
        slots = (ids * _GOLDEN_RATIO >> np.uint64(64 - _SLOT_BITS)).astype(np.int64)
        found = self._recent.take(slots, axis=0)
        absent = np.flatnonzero(found[:, 0] != ids)
        found[absent, 0] = ids[absent]
        found[absent, 1] = self.places(list(map(str, ids[absent].tolist())))
        self._recent[slots[absent]] = found[absent]
        return found[:, 1].astype(np.int64)


class _Hosts:
    def __init__(self) -> None:
        self.names: set[str] = set()
        self._has_bare_path = False

    @property
    def are_several(self) -> bool:
        return len(self.names) + self._has_bare_path > 1

    def add(self, objects: Sequence[Name]) -> None:
        self.names |= {each[0] for each in objects if isinstance(each, tuple)}
        self._has_bare_path |= any(isinstance(each, str) and each[0] == "/" for each in objects)


def _spelled(name: Name, with_host: bool) -> str:
    if isinstance(name, tuple):
        name = f"http://{name[0]}{name[1]}" if with_host else name[1]
    # JSON can spell half a character, which nothing downstream could encode.
    return name if name.isascii() else name.encode(errors="backslashreplace").decode()


class _NameFile:
    _AFTER_HOST = b"\xff"  # never part of UTF-8

    def __init__(self) -> None:
        self.hosts = _Hosts()
        self._bytes = RecordFile(_BYTE)
        self._starts = array("q", [0])

    @property
    def count(self) -> int:
        return len(self._starts) - 1

    def append(self, names: Sequence[Name]) -> None:
        self.hosts.add(names)
        encoded = list(map(self._encoded, names))
        self._starts.extend(itertools.accumulate(map(len, encoded), initial=self._starts.pop()))
        self._bytes.append(np.frombuffer(b"".join(encoded), _BYTE))

    def read(self, place: int) -> Name:
        data = self._bytes.read(self._starts[place], self._starts[place + 1])
        host, _, name = data.rpartition(self._AFTER_HOST)
        return (host.decode(), name.decode()) if host else name.decode()

    def _encoded(self, name: Name) -> bytes:
        if isinstance(name, str):
            return name.encode(errors="backslashreplace")
        return self._encoded(name[0]) + self._AFTER_HOST + self._encoded(name[1])


class _StoredNames(Sequence[str]):
    def __init__(self, file: _NameFile, places: NDArray[np.int64], with_hosts: bool) -> None:
        self._file, self._places, self._with_hosts = file, places.astype(np.uint32).data, with_hosts

    def __len__(self) -> int:
        return len(self._places)

    @overload
    def __getitem__(self, key: int) -> str: ...

    @overload
    def __getitem__(self, key: slice) -> list[str]: ...

    def __getitem__(self, key: int | slice) -> str | list[str]:
        if isinstance(key, slice):
            return [self[each] for each in range(*key.indices(len(self)))]
        return _spelled(self._file.read(self._places[key]), self._with_hosts)

    def __reduce__(self) -> tuple[Any, tuple[Iterable[str]]]:
        """Another process cannot open a file that has no name."""
        return list, (self[:],)
