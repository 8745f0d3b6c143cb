"""The chunked transfer coding (RFC 9112 §7.1), for requests and responses alike.

aiohttp's parsers decode it only after judging the head for themselves, and do not say where the
body ended. Here the caller decides that a body is chunked, and gets back what lay behind it.
"""

import re
from enum import Enum, auto

_TOKEN = rb"[!#$%&'*+.^_`|~0-9A-Za-z-]+"
_QUOTED = rb'"(?:[\t !#-\[\]-~\x80-\xff]|\\[\t -~\x80-\xff])*+"'
_EXTENSION = rb"[ \t]*;[ \t]*%b(?:[ \t]*=[ \t]*(?:%b|%b))?" % (_TOKEN, _TOKEN, _QUOTED)
_SIZE = rb"0*([0-9A-Fa-f]{1,15})"
_TEXT = rb"[\t -~\x80-\xff]*"


class ChunkError(Exception):
    """The message completes the sentence "The body is malformed: ..."."""


class _Line(Enum):
    SIZE = auto()
    END_OF_DATA = auto()
    TRAILER = auto()


_STRICT = {
    _Line.SIZE: re.compile(rb"%b(?:%b)*+\r\n" % (_SIZE, _EXTENSION)),
    _Line.END_OF_DATA: re.compile(rb"\r\n"),
    _Line.TRAILER: re.compile(rb"(%b:%b)?\r\n" % (_TOKEN, _TEXT)),
}
_LENIENT = {
    _Line.SIZE: re.compile(rb"%b[ \t]*(?:;%b)?\r?\n" % (_SIZE, _TEXT)),
    _Line.END_OF_DATA: re.compile(rb"\r?\n"),
    _Line.TRAILER: re.compile(rb"([\t -~\x80-\xff]+)?\r?\n"),
}
_FAULTS = {
    _Line.SIZE: "a chunk does not begin with its size",
    _Line.END_OF_DATA: "a chunk is longer than its size",
    _Line.TRAILER: "a trailer is not a field",
}


class ChunkDecoder:
    """Decodes one body. Extensions and trailers are checked and dropped.

    `limit_bytes` bounds a line, and the trailers together. `lenient` allows the bare line feeds
    and the padding that old origins send. A request gets no such leave, since a proxy in front
    might have found its end elsewhere.
    """

    def __init__(self, limit_bytes: int, *, lenient: bool) -> None:
        self._room_bytes = limit_bytes
        self._grammar = _LENIENT if lenient else _STRICT
        self._expected = _Line.SIZE
        self._data_bytes = 0
        self._partial_line = b""

    def feed(self, data: bytes) -> tuple[bytes, bytes | None]:
        """More of the body; and the bytes behind its end, which are None until it has ended."""
        data, self._partial_line = self._partial_line + data, b""
        pieces, at = [], 0
        while at < len(data):
            if self._data_bytes:
                pieces.append(piece := data[at : at + self._data_bytes])
                at += len(piece)
                self._data_bytes -= len(piece)
            elif end := data.find(b"\n", at, at + self._room_bytes) + 1:
                if self._take_line(data, at, end):
                    return b"".join(pieces), data[end:]
                at = end
            elif len(data) - at >= self._room_bytes:
                raise ChunkError("a chunk's size or its trailers are too long")
            else:
                self._partial_line = data[at:]
                break
        return b"".join(pieces), None

    def _take_line(self, data: bytes, start: int, end: int) -> bool:
        """True if it was the body's last."""
        line = self._grammar[self._expected].fullmatch(data, start, end)
        if line is None:
            raise ChunkError(_FAULTS[self._expected])
        if self._expected is _Line.TRAILER:
            self._room_bytes -= end - start
            return not line[1]
        if self._expected is _Line.SIZE:
            self._data_bytes = int(line[1], 16)
            self._expected = _Line.END_OF_DATA if self._data_bytes else _Line.TRAILER
        else:
            self._expected = _Line.SIZE
        return False
