"""The admin listener's routes."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from prometheus_client import generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from flashemu.parsing.errors import InputError
from proxy.admin.guard import Guard, RefusedError
from proxy.admin.metrics import build_registry
from proxy.admin.purge_request import parse_purge
from proxy.admin.running_cache import RunningCache
from proxy.admin.status import SPANS_S, StatusBoard
from proxy.fetching.purge_order import Selector
from proxy.telemetry.reloads import Reloaded

log = logging.getLogger("darecache.admin")

_PAGE_DIRECTORY = Path(__file__).with_name("page")
_PAGE_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_MOST_BODY_BYTES = 64 * 1024
_SAFETY_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def build_app(
    cache: RunningCache,
    board: StatusBoard,
    guard: Callable[[], Guard],
    reload: Callable[[], Awaitable[Reloaded]],
) -> web.Application:
    """`guard` gives the one in force, since a reload may change the token."""
    registry = build_registry(cache)

    async def metrics(_: web.Request) -> web.Response:
        return web.Response(
            body=await _exposition(registry), headers={"Content-Type": _METRICS_TYPE}
        )

    async def health(_: web.Request) -> web.Response:
        # A dead device or a failing origin is no reason to restart, or to move traffic away.
        if cache.server.draining:
            return web.Response(status=503, text="draining\n")
        dead = cache.device.capacity_bytes == 0
        return web.Response(text="ok, but the flash device is dead\n" if dead else "ok\n")

    async def figures(request: web.Request) -> web.Response:
        spans_s = {str(span_s): span_s for span_s in SPANS_S}
        span_s = spans_s.get(request.query.get("span", str(min(SPANS_S))))
        if span_s is None:
            raise InputError(f"span must be one of {', '.join(spans_s)}")
        return web.json_response(board.report(span_s))

    async def purge(request: web.Request) -> web.Response:
        guard().check_change(request)
        guard().check_type(request)
        order = parse_purge(await request.read())
        purged = await cache.server.carry_out(order)
        log.info(
            "purged %s %a on %a for %s: %d %s%s",
            "URL" if order.selector is Selector.URL else order.selector,
            *(" ".join(order.names), order.host or "*", request.remote, purged.responses),
            *("marked stale" if order.soft else "removed", " so far" * purged.pending),
        )
        pending = {"pending": True} if purged.pending else {}
        return web.json_response({"purged": purged.responses, **pending})

    async def reload_configuration(request: web.Request) -> web.Response:
        guard().check_change(request)
        if request.body_exists:
            guard().check_type(request)
        return web.json_response((await reload())._asdict())

    app = web.Application(middlewares=[_guarded_by(guard)], client_max_size=_MOST_BODY_BYTES)
    app.router.add_get("/metrics", metrics)
    app.router.add_get("/healthz", health)
    app.router.add_post("/purge", purge)
    app.router.add_post("/reload", reload_configuration)
    app.router.add_get("/page/figures.json", figures)
    for file in _PAGE_DIRECTORY.iterdir():
        if file.suffix in _PAGE_TYPES:
            path = "/" if file.name == "index.html" else f"/page/{file.name}"
            app.router.add_get(path, _fixed(file.read_bytes(), _PAGE_TYPES[file.suffix]))
    return app


def _guarded_by(guard: Callable[[], Guard]) -> Middleware:
    """Checks each request's Host, and words every refusal as JSON."""

    @web.middleware
    async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            guard().check_host(request)
            response = await handler(request)
        except RefusedError as refusal:
            response = web.json_response({"error": str(refusal)}, status=refusal.status)
            if refusal.status == 401:
                response.headers["WWW-Authenticate"] = 'Bearer realm="darecache"'
        except InputError as error:
            response = web.json_response({"error": str(error)}, status=400)
        except web.HTTPError as error:
            response = web.json_response({"error": error.reason.lower()}, status=error.status)
            if "Allow" in error.headers:
                response.headers["Allow"] = error.headers["Allow"]
        response.headers.update(_SAFETY_HEADERS)
        return response

    return guarded


def _fixed(body: bytes, content_type: str) -> Handler:
    async def send(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    return send


class _OneFamily(Collector):
    def __init__(self, family: Metric) -> None:
        self._family = family

    def collect(self) -> list[Metric]:
        return [self._family]


async def _exposition(registry: Collector) -> bytes:
    """The figures are of one moment. Writing them out is slow, so requests go between."""
    parts = []
    for family in list(registry.collect()):
        await asyncio.sleep(0)
        parts.append(generate_latest(_OneFamily(family)))
    return b"".join(parts)
