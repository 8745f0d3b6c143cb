"""What a running service needs beyond the HTTP cache's own settings."""

import re
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from flashemu.parsing.errors import InputError
from proxy.settings import Address, ListenAddress, ProxySettings, Route, Upstream


def _token(text: str) -> str:
    # The message must not repeat the secret.
    if not re.fullmatch(r"[!-~]+", text):
        raise InputError("must be ASCII letters, digits and punctuation, with no spaces")
    return text


def _host_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_.-]*", text):
        raise InputError(f"{text!r} is not a host name; write it like cache.internal, with no port")
    return text.lower().removesuffix(".")


class ServiceSettings(ProxySettings):
    routes: tuple[Route, ...] = ()
    origin: tuple[Upstream, ...] = ()
    """The upstreams of the route for every host and path. It replaces such a route in `routes`."""
    preserve_host: bool = False
    """For the route that `origin` makes."""
    admin: ListenAddress = Address("127.0.0.1", 9180)
    admin_token: Annotated[str, AfterValidator(_token)] | None = Field(None, repr=False)
    admin_hosts: tuple[Annotated[str, AfterValidator(_host_name)], ...] = ()
    """Names by which the admin listener may be reached, besides addresses and localhost."""
    flash: Path | None = None
    """None chooses a place by the port and the routes."""
    access_log: Path | None = None

    @model_validator(mode="after")
    def _has_somewhere_to_fetch_from(self) -> Self:
        if not self.origin and not self.routes:
            raise InputError("nothing to cache: give --origin URL, or [[routes]] in --config FILE")
        if self.preserve_host and not self.origin:
            raise InputError("--preserve-host applies only to --origin; a route has its own key")
        return self

    def for_proxy(self) -> ProxySettings:
        values = {name: getattr(self, name) for name in ProxySettings.model_fields}
        if self.origin:
            others = [route for route in self.routes if (route.host, route.prefix) != ("*", "/")]
            rest = Route(upstreams=self.origin, preserve_host=self.preserve_host)
            values["routes"] = (*others, rest)
        return ProxySettings(**values)
