"""Clients that are quick, slow, stalled or fickle, and check every byte that they get."""

import asyncio
import random
import socket
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import aclosing

from benchmarks.soak.cache import Cache
from benchmarks.soak.site import LARGE, OBJECTS, content, read_head, size_of, target_of

_PATIENCE_S = 90
_READ_BYTES = 64 * 1024


class Visitors:
    def __init__(self) -> None:
        self.tally: Counter[str] = Counter()
        self.faults: list[str] = []

    async def visit(self, cache: Cache, chance: random.Random) -> None:
        manner = chance.choices(("quick", "slow", "stalls", "leaves", "uploads"), (84, 5, 2, 6, 3))[
            0
        ]
        plain = socket.socket()
        plain.setblocking(False)
        if manner != "quick":
            plain.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16 * 1024)
        try:
            async with asyncio.timeout(_PATIENCE_S):
                await asyncio.get_running_loop().sock_connect(plain, ("127.0.0.1", cache.port))
                reader, writer = await asyncio.open_connection(sock=plain)
                try:
                    if manner == "uploads":
                        await self._upload(reader, writer, chance)
                    else:
                        await self._download(cache, reader, writer, chance, manner)
                finally:
                    writer.transport.abort()
        except TimeoutError:
            self.faults.append(f"a client that {manner} had no answer in {_PATIENCE_S} s")
        except (OSError, asyncio.IncompleteReadError):
            self.tally["broken off"] += 1
        finally:
            plain.close()

    async def _upload(self, reader, writer, chance: random.Random) -> None:
        body = chance.randbytes(chance.choice((10, 50_000, 600_000)))
        writer.write(b"POST /echo HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n\r\n" % len(body))
        for offset in range(0, len(body), _READ_BYTES):
            await asyncio.sleep(0.1)
            await writer.drain()
            writer.write(body[offset : offset + _READ_BYTES])
        (_, status, *_), fields = await read_head(reader)
        if status == "200":
            self.tally["uploads"] += 1
            if await reader.readexactly(int(fields["content-length"])) != body:
                self.faults.append("wrong bytes in an upload")

    async def _download(self, cache, reader, writer, chance: random.Random, manner: str) -> None:
        is_large = chance.random() < 0.03
        number = chance.choice(LARGE) if is_large else len(LARGE) + _popular(chance)
        span, lines = range(size_of(number)), [f"GET {target_of(number)} HTTP/1.1", "Host: a"]
        if span and chance.random() < (0.98 if is_large else 0.1):
            start = int(len(span) * chance.random() ** 3)
            asked = span[start : start + chance.choice((1, 5000, 1_500_000))]
            lines.append(f"Range: bytes={asked.start}-{asked.stop - 1}")
        else:
            asked = span
        oldest = cache.purged[number]
        writer.write("\r\n".join([*lines, "", ""]).encode())
        if manner == "leaves" and chance.random() < 0.5:
            return
        (_, status, *_), fields = await read_head(reader)
        if status not in ("200", "206"):
            self.tally[f"status {status}"] += 1
            return
        what = f"{lines[0]} {lines[2:]} -> {status} {fields['etag']} {fields['cache-status']}"
        version, span = int(fields["etag"].strip('"')), asked if status == "206" else span
        if version < oldest:
            self.faults.append(f"purged body (version {oldest} was due): {what}")
        if manner == "stalls":
            await asyncio.sleep(chance.uniform(2, 15))
        offset = span.start
        async with aclosing(_pieces(reader, fields)) as pieces:
            async for piece in pieces:
                if piece != content(number, version, offset, len(piece)):
                    self.faults.append(f"wrong bytes at {offset}: {what}")
                    return
                offset += len(piece)
                self.tally["bytes checked"] += len(piece)
                if manner == "leaves":
                    return
                if manner == "slow" and offset - span.start < 1_000_000:
                    await asyncio.sleep(len(piece) / 200_000)
        if offset != span.stop:
            self.faults.append(f"a body of the wrong length passed as whole: {what}")
        self.tally["whole responses"] += 1
        self.tally["hits"] += "; hit" in fields["cache-status"]
        self.tally["ranges of large objects"] += is_large and status == "206"


def _popular(chance: random.Random) -> int:
    return int((OBJECTS - len(LARGE)) * chance.random() ** 3)


async def _pieces(reader: asyncio.StreamReader, fields: dict[str, str]) -> AsyncIterator[bytes]:
    chunked = "content-length" not in fields
    while True:
        left = (
            int(await reader.readuntil(b"\r\n"), 16) if chunked else int(fields["content-length"])
        )
        is_last = not (chunked and left)
        while left:
            if not (piece := await reader.read(min(left, _READ_BYTES))):
                raise asyncio.IncompleteReadError(b"", left)
            left -= len(piece)
            yield piece
        if is_last:
            return
        await reader.readexactly(2)
