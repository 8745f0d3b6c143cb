"""An origin with one large file, which honours Range and can be made to misbehave."""

import random
import re
from dataclasses import dataclass, field
from email import message_from_bytes
from functools import lru_cache

from tests.proxy.rig import FRESH, not_modified, response

SLICE = 4096


@lru_cache(maxsize=16)
def _noise(seed, size):
    return random.Random(seed).randbytes(size)


@dataclass
class File:
    size: int = 20 * SLICE + 123
    version: int = 1
    lines: list = field(default_factory=lambda: [FRESH])
    honours_ranges: bool = True
    most_bytes: int = 2**60
    """In one 206."""
    tamper: object = None
    """A function of the first byte's offset and the response, which returns another response."""
    sent_bytes: int = 0

    def body_of(self, version):
        return _noise(version, self.size)

    @property
    def body(self):
        return self.body_of(self.version)

    @property
    def validator(self):
        return f'ETag: "{self.version}"'

    def __call__(self, asked):
        lines = [*self.lines, self.validator]
        if asked["If-None-Match"] == f'"{self.version}"':
            return not_modified(*lines)
        match = re.fullmatch(r"bytes=(\d*)-(\d*)", asked["Range"] or "")
        if not (match and self.honours_ranges):
            self.sent_bytes += self.size
            return response(*lines, body=self.body)
        first = int(match[1]) if match[1] else max(self.size - int(match[2]), 0)
        stop = int(match[2]) + 1 if match[1] and match[2] else self.size
        part = self.body[first:stop][: self.most_bytes]
        if not part:
            return response(f"Content-Range: bytes */{self.size}", body=b"", status="416 No")
        self.sent_bytes += len(part)
        extent = f"Content-Range: bytes {first}-{first + len(part) - 1}/{self.size}"
        answer = response(*lines, extent, body=part, status="206 Partial Content")
        return self.tamper(first, answer) if self.tamper else answer


async def pair(rig, file, **settings):
    return await rig.pair(file, slice_size=SLICE, **settings)


def span(first, stop=None):
    return f"Range: bytes={first}-{'' if stop is None else stop - 1}"


def slices_asked(origin):
    """The slice at which each request began; None for one without a range."""
    ranges = [each["Range"] for each in origin.requests]
    return [each and int(each[6:].partition("-")[0]) // SLICE for each in ranges]


def parts_of(message):
    """A multipart 206, as pairs of Content-Range and bytes."""
    mime = message_from_bytes(f"Content-Type: {message['Content-Type']}\r\n\r\n".encode())
    pieces = message.body.split(b"\r\n--" + mime.get_boundary().encode())[1:-1]
    split = (piece.partition(b"\r\n\r\n") for piece in pieces)
    return [(head.rpartition(b"bytes ")[2].decode(), body) for head, _, body in split]
