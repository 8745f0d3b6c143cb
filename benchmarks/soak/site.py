"""An origin whose every byte can be checked, and which misbehaves by a seed."""

import asyncio
import random
import re
from collections import Counter
from contextlib import suppress
from functools import lru_cache

OBJECTS = 400
TAGS = 40
LARGE = range(3)
"""The numbers of the objects that are kept in slices."""
_SIZES = (0, 200, 3000, 3000, 20_000, 20_000, 90_000, 300_000, 700_000, 2_500_000)
_PERIOD_BYTES = 16_381
"""A prime, so that a piece from a wrong offset does not match by falling on a power of two."""
_PIECE_BYTES = 128 * 1024
_CUT_SHARE = 0.03
_DIRECTIVES = (
    *["max-age=600"] * 4,
    "max-age=3",
    "max-age=2, stale-while-revalidate=20, stale-if-error=60",
    "no-cache",
)
_CHUNKED = ("chunked", "Chunked\t", "chunked,")


def size_of(number: int) -> int:
    return 40_000_000 + number if number in LARGE else _SIZES[number % len(_SIZES)]


def target_of(number: int) -> str:
    return f"/{number % TAGS}/{number}"


@lru_cache(maxsize=2048)
def _period(number: int, version: int) -> bytes:
    return random.Random(f"{number} {version}").randbytes(_PERIOD_BYTES)


def content(number: int, version: int, offset: int, size_bytes: int) -> bytes:
    start = offset % _PERIOD_BYTES
    repeats = (start + size_bytes) // _PERIOD_BYTES + 1
    return (_period(number, version) * repeats)[start : start + size_bytes]


async def read_head(reader: asyncio.StreamReader) -> tuple[list[str], dict[str, str]]:
    """The words of the first line, and the fields by lower-case name."""
    first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode("latin-1").split("\r\n")[:-2]
    pairs = (line.partition(":") for line in lines)
    return first.split(), {name.lower(): value.strip() for name, _, value in pairs}


class Site:
    def __init__(self, seed: int) -> None:
        self._chance = random.Random(seed)
        self.versions: Counter[int] = Counter()
        self.cuts = 0

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            while await self._answer(reader, writer):
                pass
        writer.close()

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> bool:
        (method, target, _), asked = await read_head(reader)
        if method == "POST":
            body = await reader.readexactly(int(asked["content-length"]))
            writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body))
            return True
        number = int(target.rpartition("/")[2])
        version, size_bytes = self.versions[number], size_of(number)
        tag, span, status = f'"{version}"', range(size_bytes), "200 OK"
        directives = "no-store" if number % 13 == 12 else _DIRECTIVES[number % len(_DIRECTIVES)]
        lines = [f"Cache-Control: {directives}", f"ETag: {tag}", f"Surrogate-Key: t{number % TAGS}"]
        wanted = re.fullmatch(r"bytes=(\d+)-(\d*)", asked.get("range", ""))
        if asked.get("if-none-match") == tag:
            span, status = range(0), "304 Not Modified"
        elif wanted and asked.get("if-range", tag) == tag and int(wanted[1]) < size_bytes:
            span, status = span[int(wanted[1]) : int(wanted[2] or size_bytes) + 1], "206 Part"
            lines.append(f"Content-Range: bytes {span.start}-{span.stop - 1}/{size_bytes}")
        chunked = status == "200 OK" and number not in LARGE and self._chance.random() < 0.3
        if chunked:
            lines.append(f"Transfer-Encoding: {self._chance.choice(_CHUNKED)}")
        elif not status.startswith("304"):
            lines += [f"Content-Length: {len(span)}", "Accept-Ranges: bytes"]
        # A pause here lets purges overtake the response.
        await asyncio.sleep(self._chance.choice((0, 0, 0.01, 0.2)))
        writer.write("\r\n".join([f"HTTP/1.1 {status}", *lines, "", ""]).encode())
        is_cut = len(span) > 0 and self._chance.random() < _CUT_SHARE
        if is_cut:
            self.cuts += 1
            span = span[: self._chance.randrange(len(span))]
        for offset in span[::_PIECE_BYTES]:
            piece = content(number, version, offset, min(_PIECE_BYTES, span.stop - offset))
            writer.write(b"%x\r\n%b\r\n" % (len(piece), piece) if chunked else piece)
            await writer.drain()
        if chunked and not is_cut:
            writer.write(b"0\r\n\r\n")
        return not is_cut
