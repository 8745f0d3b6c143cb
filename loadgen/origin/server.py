"""A test origin: every path is a cacheable object with a deterministic body."""

import asyncio
import contextlib
from collections.abc import Mapping
from typing import Self

from aiohttp import web

from flashemu.parsing.errors import InputError, cause_of
from flashemu.parsing.units import YEAR_S
from loadgen.origin.bodies import SIZE_HEADER, Body

_CHUNK_BYTES = 256 * 1024
_MOST_SIZE_DIGITS = 13
_LONGEST_TARGET_BYTES = 64 * 1024


class Origin:
    """An object's size is the one its request asks for, else that in `sizes`, else the default."""

    def __init__(
        self,
        host: str = "127.0.0.1",
        port: int = 0,
        *,
        sizes: Mapping[str, int] | None = None,
        default_size_bytes: int = 4096,
        delay_s: float = 0.0,
        max_age_s: float = YEAR_S,
    ) -> None:
        self.requests = 0
        self.sent_bytes = 0
        self._host, self._port = host, port
        self._sizes = sizes or {}
        self._default_size_bytes = default_size_bytes
        self._delay_s = delay_s
        self._cache_control = f"public, max-age={int(max_age_s)}"

    @property
    def url(self) -> str:
        host = f"[{self._host}]" if ":" in self._host else self._host
        return f"http://{host}:{self._port}"

    async def __aenter__(self) -> Self:
        server = web.Server(self._answer, access_log=None, max_line_size=_LONGEST_TARGET_BYTES)
        self._runner = web.ServerRunner(server, shutdown_timeout=1.0)
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, self._host, self._port, backlog=4096).start()
        except OSError as error:
            await self._runner.cleanup()
            cause = cause_of(error)
            raise InputError(f"cannot listen on {self._host}:{self._port}: {cause}") from error
        self._port = self._runner.addresses[0][1]
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._runner.cleanup()

    async def _answer(self, request: web.BaseRequest) -> web.StreamResponse:
        target = request.raw_path
        if request.method not in ("GET", "HEAD"):
            return web.Response(status=405, headers={"Allow": "GET, HEAD"})
        asked = request.headers.get(SIZE_HEADER)
        if asked is None:
            if target == "/healthz":
                return web.Response(text="ok\n", headers={"Cache-Control": "no-store"})
            size_bytes = self._sizes.get(target, self._default_size_bytes)
        elif asked.isascii() and asked.isdigit() and len(asked) <= _MOST_SIZE_DIGITS:
            size_bytes = int(asked)
        else:
            return web.Response(status=400, text=f"{SIZE_HEADER} must be a number of bytes\n")
        self.requests += 1
        if self._delay_s:
            await asyncio.sleep(self._delay_s)
        return await self._send(request, Body(target), size_bytes)

    async def _send(
        self, request: web.BaseRequest, body: Body, size_bytes: int
    ) -> web.StreamResponse:
        version = f"{body.tag.hex()}-{size_bytes}"
        headers = {"Cache-Control": self._cache_control, "ETag": f'"{version}"'}
        if any(known.value in (version, "*") for known in request.if_none_match or ()):
            return web.Response(status=304, headers=headers)
        status, offsets = 200, range(size_bytes)
        if (asked := _asked_range(request, headers["ETag"])) is not None:
            status, offsets = 206, offsets[asked]
            if not offsets:
                return web.Response(status=416, headers={"Content-Range": f"bytes */{size_bytes}"})
            headers["Content-Range"] = f"bytes {offsets.start}-{offsets[-1]}/{size_bytes}"
        headers |= {
            "Accept-Ranges": "bytes",
            "Content-Type": "application/octet-stream",
            "Content-Length": str(len(offsets)),
            SIZE_HEADER: str(size_bytes),
        }
        if request.method == "HEAD":
            return web.Response(headers=headers)
        if len(offsets) <= _CHUNK_BYTES:
            self.sent_bytes += len(offsets)
            part = body.part(offsets.start, offsets.stop)
            return web.Response(status=status, body=part, headers=headers)
        response = web.StreamResponse(status=status, headers=headers)
        with contextlib.suppress(ConnectionError):
            await response.prepare(request)
            for start in offsets[::_CHUNK_BYTES]:
                part = body.part(start, min(start + _CHUNK_BYTES, offsets.stop))
                self.sent_bytes += len(part)
                await response.write(part)
        return response


def _asked_range(request: web.BaseRequest, etag: str) -> slice | None:
    """The one range of a GET. RFC 9110 §14.2 lets a server ignore any other."""
    headers = request.headers
    if request.method != "GET" or "Range" not in headers or headers.get("If-Range", etag) != etag:
        return None
    try:
        return request.http_range
    except ValueError:
        return None
