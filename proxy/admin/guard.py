"""Who may use the admin listener.

Loopback is no defence against a page in the operator's own browser. Such a page can send a request
across sites, which the browser marks with Origin; or it can point a name of its own at this
address (DNS rebinding), which shows in Host.
"""

import hmac
from collections.abc import Collection
from dataclasses import dataclass, field
from ipaddress import ip_address
from urllib.parse import urlsplit

from aiohttp import web


def is_loopback(bound_host: str) -> bool:
    return ip_address(bound_host).is_loopback


class RefusedError(Exception):
    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


@dataclass(frozen=True)
class Guard:
    on_loopback: bool
    own_name: str
    """The host in the address that the listener was given."""
    names: Collection[str] = ()
    token: str | None = field(default=None, repr=False)

    def check_host(self, request: web.Request) -> None:
        # A scraper on the network comes by a name that only the operator can know.
        if not self.on_loopback and not self.names:
            return
        if not self._is_ours(request.headers.get("Host", "localhost")):
            raise RefusedError(403, "unknown Host; use the address, or add the name to admin_hosts")

    def _is_ours(self, authority: str) -> bool:
        try:
            name = (urlsplit(f"//{authority}").hostname or "").removesuffix(".")
            if name not in ("localhost", self.own_name, *self.names):
                ip_address(name)
        except ValueError:
            return False
        return True

    def check_change(self, request: web.Request) -> None:
        # The status page changes nothing, so no page at all has a reason to.
        if "Origin" in request.headers:
            raise RefusedError(403, "a web page cannot change this cache")
        if self.token is not None:
            scheme, _, given = request.headers.get("Authorization", "").partition(" ")
            offered = given.strip().encode(errors="replace")
            if scheme.lower() != "bearer" or not hmac.compare_digest(offered, self.token.encode()):
                raise RefusedError(401, "send the admin token as Authorization: Bearer TOKEN")
        elif not self.on_loopback:
            raise RefusedError(403, "off loopback, changes need a token: set admin_token")

    def check_type(self, request: web.Request) -> None:
        # No form can send this type, and no script can without a preflight, which is refused.
        if request.content_type != "application/json":
            raise RefusedError(415, "send the body as Content-Type: application/json")
