"""JSON Lines: one object a request. A nested member is titled by its path, as `request.uri`."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

from flashemu.parsing.errors import InputError
from loadgen.traces.options import Role
from loadgen.traces.report import ReadReport, Skip
from loadgen.traces.text.columns import Columns, mostly
from loadgen.traces.text.fields import PATH_OR_URL, Fields, split_request_line
from loadgen.traces.text.lines import Lines

# Numbers stay as they are spelled, so that no digit of an id is lost.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, strict=False)
# Unless told otherwise, nginx writes `\x22`, which JSON does not allow.
_ESCAPE = re.compile(r"\\\\|\\(?=x)")
_MOST_DEPTH = 5
_MOST_MEMBERS = 1000

_Path = tuple[str, ...]


def read_object(line: str) -> dict[str, object] | None:
    """The line's object, even as an element of an array that is written one to a line."""
    text = line.strip().lstrip("[,").rstrip(",]")
    if not text.startswith("{"):
        return None
    try:
        found: dict[str, object] = _DECODER.decode(
            _ESCAPE.sub(r"\\\\", text) if "\\x" in text else text
        )
    except (ValueError, RecursionError):
        return None
    return found


def _paths(members: dict[str, object], parent: _Path = ()) -> Iterator[_Path]:
    for name, value in members.items():
        if not isinstance(value, dict):
            yield (*parent, name)
        elif len(parent) < _MOST_DEPTH:
            yield from _paths(value, (*parent, name))


def _text_at(value: object, path: _Path) -> str:
    for name in path:
        value = value.get(name) if isinstance(value, dict) else None
    return value.strip() if isinstance(value, str) else ""


def _members(objects: list[dict[str, object]]) -> tuple[list[_Path], list[list[str]]]:
    """Each member's path, and its values."""
    paths = list(dict.fromkeys(path for each in objects for path in _paths(each)))[:_MOST_MEMBERS]
    return paths, [[_text_at(members, path) for members in objects] for path in paths]


def describes_requests(lines: Sequence[str]) -> bool:
    """Whether the objects' own members give a URL and a size, whatever text they also carry."""
    paths, samples = _members([members for members in map(read_object, lines) if members])
    try:
        places = Columns([".".join(path) for path in paths], samples, {}).places
    except InputError:
        return False
    keys = [key for key in samples[places[Role.KEY]] if key]
    has_urls = mostly(lambda key: PATH_OR_URL.match(key) or split_request_line(key), keys)
    return has_urls and Role.SIZE in places


class JsonLines:
    description = "JSON Lines"

    def __init__(self, sample: Lines, mapping: Mapping[Role, str], report: ReadReport) -> None:
        objects = [members for members in map(read_object, sample.texts) if members]
        if not objects:
            raise InputError(f"line {sample.numbers[0]} and those after it are not JSON objects")
        paths, samples = _members(objects)
        columns = Columns([".".join(path) for path in paths], samples, mapping)
        self._paths = {role: paths[place] for role, place in columns.places.items()}
        self._layout = columns.layout(report)
        self._report = report

    def shape(self, line: str) -> int:
        return line.strip() == "]" or read_object(line) is not None

    def fields(self, batches: Iterable[Lines]) -> Iterator[Fields]:
        for lines in batches:
            objects = {}
            for number, line in lines.pairs():
                members = read_object(line)
                if members is not None:
                    objects[number] = members
                elif line.strip() in ("[", "]") or line.startswith("#"):
                    self._report.skip(Skip.HEADING, number, line)
                else:
                    self._report.skip(Skip.MALFORMED, number, line)
            columns = {
                role: [_text_at(members, path) for members in objects.values()]
                for role, path in self._paths.items()
            }
            yield Fields(list(objects), columns, self._layout)
