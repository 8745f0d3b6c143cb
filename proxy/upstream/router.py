"""Routing: which upstreams serve a name, and failing over among them."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote_to_bytes

from proxy.clock import SteadyClock
from proxy.http.forwarding import (
    Identity,
    forwarded_fields,
    redirected_here,
    relayed,
    request_head,
)
from proxy.http.messages import Fields, RefusalError, Request
from proxy.http.urls import SAFE_METHODS, host_of
from proxy.net.body_pipe import BodyPipe
from proxy.outcomes import OriginFault
from proxy.settings import ProxySettings, Route, Upstream
from proxy.upstream.connection import OnInterim, UnreachedError, UpstreamError, UpstreamResponse
from proxy.upstream.pool import Pool, PoolParts, client_tls
from proxy.upstream.uploads import CONTINUE, expects_continue, is_buffered

_IDEMPOTENT_METHODS = SAFE_METHODS | {"PUT", "DELETE"}
_UNAVAILABLE_STATUSES = frozenset({502, 503, 504})
_SEPARATORS = re.compile(rb"[/\\]+")


@dataclass(frozen=True, slots=True)
class BoundRoute:
    """A route, ready for use."""

    settings: Route
    prefix: bytes
    pools: list[tuple[Pool, float]]
    """With their costs, the cheapest first."""


_PoolName = tuple[str, Path | None]


def _name_of(upstream: Upstream) -> _PoolName:
    return upstream.url, upstream.ca_file


class Router:
    def __init__(self, parts: PoolParts, identity: Identity, clock: SteadyClock) -> None:
        self._parts = parts
        self._identity = identity
        self._clock = clock
        self._counters = parts.counters
        self._pools: dict[_PoolName, Pool] = {}
        self.reconfigure(parts.settings)

    def reconfigure(self, settings: ProxySettings) -> None:
        """Raises InputError before anything has changed. Requests under way keep their route."""
        named = [upstream for route in settings.routes for upstream in route.upstreams]
        # Of the caps that several routes give one upstream, the lowest comes last and holds.
        named.sort(key=lambda upstream: upstream.max_connections or math.inf, reverse=True)
        upstreams = {_name_of(upstream): upstream for upstream in named}
        contexts = {name: client_tls(upstream) for name, upstream in upstreams.items()}
        self._parts.settings = settings
        earlier, self._pools = self._pools, {}
        for name, upstream in upstreams.items():
            pool = earlier.get(name) or Pool(upstream, contexts[name], self._parts)
            pool.configure(contexts[name], upstream.max_connections)
            self._pools[name] = pool
        for name in earlier.keys() - upstreams.keys():
            earlier[name].retire()
        self._routes: dict[bytes, list[BoundRoute]] = {}
        for route in sorted(settings.routes, key=lambda route: -len(route.prefix)):
            cheapest_first = sorted(route.upstreams, key=lambda upstream: upstream.cost)
            pools = [(self._pools[_name_of(each)], each.cost) for each in cheapest_first]
            bound = BoundRoute(route, route.prefix.encode(), pools)
            self._routes.setdefault(route.host.encode(), []).append(bound)
        self._wildcards = sorted(
            (host for host in self._routes if host.startswith(b"*")), key=len, reverse=True
        )

    def tick(self, period_s: float) -> None:
        for pool in list(self._parts.pools):
            pool.tick(period_s)

    def close(self) -> None:
        for pool in list(self._parts.pools):
            pool.close()

    def route_for(self, request: Request) -> BoundRoute:
        if self._identity.has_forwarded(request):
            raise RefusalError(508, "This request has already been through this cache.")
        host = host_of(request.site).removesuffix(b".")
        route = self._match(host, b"/" if request.target == b"*" else request.target)
        if route is None:
            raise RefusalError(404, "No route matches this host and path.")
        path = request.target.partition(b"?")[0]
        if b".." in path or (b"%" in path and b".." in unquote_to_bytes(path)):
            self._refuse_escape(path, route)
        return route

    def _match(self, host: bytes, target: bytes) -> BoundRoute | None:
        """The most specific host that has a matching prefix, and its longest."""
        for pattern in (host, *self._wildcards):
            if host.endswith(pattern.removeprefix(b"*")):
                for route in self._routes.get(pattern, ()):
                    if target.startswith(route.prefix):
                        return route
        return None

    def _refuse_escape(self, path: bytes, route: BoundRoute) -> None:
        """The target goes upstream as it came, where `..` must not lead out of the route."""
        floor = route.prefix.count(b"/") - route.prefix.endswith(b"/")
        if not floor and not any(pool.base_path for pool, _ in route.pools):
            return
        depth = 0
        for segment in _SEPARATORS.split(unquote_to_bytes(path)):
            # Some servers drop a segment's parameters before they resolve it.
            name = segment.partition(b";")[0]
            depth += -1 if name == b".." else name not in (b"", b".")
            if name == b".." and depth < floor:
                raise RefusalError(400, "The request's path climbs out of its route.")

    async def send(
        self,
        route: BoundRoute,
        request: Request,
        omit: Collection[bytes] = (),
        extra: Fields = (),
        body: BodyPipe | None = None,
        on_interim: OnInterim | None = None,
    ) -> UpstreamResponse:
        """The first usable response from the route's upstreams, its head ready for clients."""
        if body is not None and is_buffered(request, self._parts.settings):
            if on_interim is not None and expects_continue(request):
                on_interim(CONTINUE)
            omit = {*omit, b"expect"}
            await body.fill()
        fields = forwarded_fields(request, self._identity, omit)
        fields += extra
        method, target = request.method, request.target
        repeatable = body is None and method in _IDEMPOTENT_METHODS
        pools = route.pools
        if len(pools) > 1:
            pools = sorted(pools, key=lambda choice: choice[0].recently_failed())
        for position, (pool, cost) in enumerate(pools, start=1):
            is_last = position == len(pools)
            host = request.authority if route.settings.preserve_host else pool.authority
            head = request_head(
                method, target if target == b"*" else pool.base_path + target, host, fields
            )
            try:
                response = await pool.send(
                    head, method, repeatable, body, request.body_bytes is None, on_interim
                )
            except UpstreamError as error:
                if is_last or not (repeatable or isinstance(error, UnreachedError)):
                    raise
                continue
            status = response.head.status
            if 500 <= status < 600:
                self._counters.origin_errors[OriginFault.STATUS_5XX] += 1
            if status == 101 and not request.wants_websocket:
                response.close()
                raise UpstreamError(OriginFault.PROTOCOL, "it switched protocols unasked")
            if is_last or not repeatable or status not in _UNAVAILABLE_STATUSES:
                response.cost = cost
                response.head = relayed(response.head, self._identity, self._clock.wall_s())
                if b"location" in response.head.headers and route.settings.rewrite_redirects:
                    response.head = redirected_here(
                        response.head, pool.site, pool.base_path, request.site
                    )
                return response
            response.close()
        raise AssertionError("a route has at least one upstream")
