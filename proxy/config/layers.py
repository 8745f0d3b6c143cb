"""Reads each source of configuration into a layer: its values, and where each was written."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, get_origin

from pydantic import BaseModel

from flashemu.parsing.errors import InputError
from flashemu.parsing.textfile import read_text
from proxy.config.keys import KeyPath, Shape, dotted, homes, nearest, plain_keys, shapes

VERSION = 1
PREFIX = "DARECACHE_"
FILE_VARIABLE = f"{PREFIX}CONFIG"
_ROUTES_NEED_A_FILE = "only a configuration file can hold routes; for one site, set origin"
_RULES_NEED_A_FILE = "only a configuration file can hold rules"


@dataclass
class Layer:
    values: dict[str, Any] = field(default_factory=dict)
    places: dict[KeyPath, str] = field(default_factory=dict)

    def put(self, path: tuple[str, ...], value: object, place: str) -> None:
        table = self.values
        for name in path[:-1]:
            table = table.setdefault(name, {})
        table[path[-1]] = value
        self.places[path] = place


def from_file(model: type[BaseModel], path: Path) -> Layer:
    text = read_text(path)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    version = document.pop("version", VERSION)
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: version: must be a whole number, as in `version = {VERSION}`")
    if version > VERSION:
        raise InputError(
            f"{path}: version: {version} is newer than this darecache, which reads {VERSION}"
        )
    if not str(document.get("rules")).isascii():
        # A path in a code page that was guessed wrongly would match nothing, and nobody be told.
        read_text(path, may_guess=False)
    reader = _FileReader(model, path)
    return Layer(reader.table(model, document, ()), reader.places)


class _FileReader:
    def __init__(self, root: type[BaseModel], path: Path) -> None:
        self._root = root
        self._path = path
        self.places: dict[KeyPath, str] = {}

    def table(self, model: type[BaseModel], given: dict[str, Any], at: KeyPath) -> dict[str, Any]:
        known = shapes(model)
        values: dict[str, Any] = {}
        for written, value in given.items():
            name = written.replace("-", "_")
            place = f"{self._path}: {dotted((*at, written))}"
            if name not in known:
                raise InputError(f"{place}: no such key; {self._hint(name, known, at)}")
            if name in values:
                raise InputError(f"{place}: given twice, once with - and once with _")
            self.places[(*at, name)] = place
            shape = known[name]
            if shape.many:
                entries = enumerate(value if isinstance(value, list) else [value])
                values[name] = [self._value(shape, each, (*at, name, i)) for i, each in entries]
            else:
                values[name] = self._value(shape, value, (*at, name))
        return values

    def _value(self, shape: Shape, value: object, at: KeyPath) -> object:
        place = self.places.setdefault(at, f"{self._path}: {dotted(at)}")
        if shape.table is not None:
            return self.table(shape.table, value, at) if isinstance(value, dict) else value
        if get_origin(shape.item) is dict:
            return value
        if isinstance(value, dict):
            raise InputError(f"{place}: takes a value, not a table")
        if isinstance(value, bool) and shape.item is not bool:
            raise InputError(f"{place}: takes a value, not true or false")
        if shape.item is Path and isinstance(value, str):
            return self._path.parent / _path(value, place)
        if isinstance(value, list) and len(value) != 1 and shape.item is str and len(at) > 1:
            raise InputError(f"{place}: takes one value, not a list")
        if shape.item is str and isinstance(value, int | float | list):
            # What a flag takes as text may be written in TOML's own types: 4096, ["1h", "1d"].
            return ",".join(map(str, value if isinstance(value, list) else [value]))
        return value

    def _hint(self, wrong: str, known: Iterable[str], at: KeyPath) -> str:
        # Of keys with one name, such as `lifetime`, the outermost is the likeliest.
        outermost_last = sorted(homes(self._root), key=lambda home: not home[1])
        tables = dict(outermost_last) | {"version": ""}
        here = ".".join(step for step in at if isinstance(step, str))
        # A key of this table wins a tie with one of another.
        name = nearest(wrong, [*known, *tables])
        if name in known or tables[name] == here:
            return f"did you mean {name}?"
        home = f"under [{tables[name]}]" if tables[name] else "at the top, before the first table"
        return f"did you mean {name}, which goes {home}?"


def from_environment(model: type[BaseModel], environment: Mapping[str, str]) -> Layer:
    """An empty variable counts as unset, which is how Compose passes one that was not given."""
    known = {PREFIX + "_".join(path).upper(): (path, shape) for path, shape in plain_keys(model)}
    layer = Layer()
    for name, text in environment.items():
        if not name.startswith(PREFIX) or not text or name == FILE_VARIABLE:
            continue
        if _is_service_link(name, text):
            continue
        if name.startswith(f"{PREFIX}ROUTES"):
            raise InputError(f"{name}: {_ROUTES_NEED_A_FILE}")
        if name.startswith(f"{PREFIX}RULES"):
            raise InputError(f"{name}: {_RULES_NEED_A_FILE}")
        if name not in known:
            hint = nearest(name, [*known, FILE_VARIABLE])
            raise InputError(f"{name}: no such variable; did you mean {hint}?")
        path, shape = known[name]
        layer.put(path, _from_text(shape, text, name), name)
    return layer


def _is_service_link(name: str, text: str) -> bool:
    """Kubernetes sets such variables in every pod, for any Service whose name begins as ours."""
    injected = re.search(r"_SERVICE_(HOST|PORT)|_PORT_\d+_(TCP|UDP)", name)
    return bool(injected) or (name.endswith("_PORT") and text.startswith(("tcp://", "udp://")))


def from_flags(
    model: type[BaseModel], flags: Mapping[str, object], assignments: Iterable[str] = ()
) -> Layer:
    """`flags` holds None for one that was not given; `assignments` are the values of `--set`."""
    layer = Layer()
    for name, value in flags.items():
        if value is not None:
            layer.put((name,), value, "--" + name.replace("_", "-"))
    known = {dotted(path): (path, shape) for path, shape in plain_keys(model)}
    for assignment in assignments:
        written, equals, text = assignment.partition("=")
        key = written.strip().replace("-", "_")
        place = f"--set {written}"
        if not equals:
            raise InputError(f"{place}: write KEY=VALUE, as in timeouts.drain=30s")
        if re.match(r"routes?\b", key):
            raise InputError(f"{place}: {_ROUTES_NEED_A_FILE}")
        if re.match(r"rules?\b", key):
            raise InputError(f"{place}: {_RULES_NEED_A_FILE}")
        if key not in known:
            raise InputError(f"{place}: no such key; did you mean {nearest(key, known)}?")
        path, shape = known[key]
        if path in layer.places:
            raise InputError(f"{place}: already given by {layer.places[path]}")
        layer.put(path, _from_text(shape, text, place), place)
    return layer


def _from_text(shape: Shape, text: str, place: str) -> object:
    if shape.many:
        return text.replace(",", " ").split()
    return _path(text, place) if shape.item is Path else text.strip()


def _path(text: str, place: str) -> Path:
    if not text or "\0" in text:
        raise InputError(f"{place}: {text!r} is not a file name")
    try:
        return Path(text).expanduser()
    except RuntimeError:
        raise InputError(f"{place}: {text!r} names a home directory that is unknown") from None
