"""`darecache purge`."""

import http.client
import json as json_module
import os
import sys
from typing import Annotated, Any
from urllib.parse import SplitResult, urlsplit

import typer

from darecache.help import HelpPage
from darecache.output import print_json, printable
from flashemu.parsing.errors import InputError, cause_of

_DEFAULT_ADMIN = "127.0.0.1:9180"
_TIMEOUT_S = 120
_CONNECTIONS = {"http": http.client.HTTPConnection, "https": http.client.HTTPSConnection}

HELP = HelpPage(
    example="--prefix /news/",
)


def purge(
    caches: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="ADMIN...",
            help="The admin address of each cache, with parents before their shards. Without "
            f"any, it is {_DEFAULT_ADMIN}.",
        ),
    ] = None,
    url: Annotated[
        list[str] | None,
        typer.Option("--url", metavar="URL", help="Purge this URL, or this path on every host."),
    ] = None,
    prefix: Annotated[
        list[str] | None, typer.Option(metavar="URL", help="Purge every URL that begins with this.")
    ] = None,
    tag: Annotated[
        list[str] | None,
        typer.Option("--tag", metavar="TAG", help="Purge every response that has this tag."),
    ] = None,
    host: Annotated[
        str | None, typer.Option("--host", metavar="HOST", help="Apply --tag to this host only.")
    ] = None,
    soft: Annotated[
        bool,
        typer.Option(
            "--soft",
            help="Mark responses as stale and keep them, so that the origin can confirm them "
            "with a 304.",
        ),
    ] = False,
    admin: Annotated[
        list[str] | None,
        typer.Option(metavar="HOST:PORT", help="Another way to give an ADMIN address."),
    ] = None,
    admin_token: Annotated[
        str | None,
        typer.Option(
            metavar="TOKEN",
            help="The caches' admin token. DARECACHE_ADMIN_TOKEN is safer, because other users "
            "can see flags.",
        ),
    ] = None,
    json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Remove responses from running caches, by URL, prefix or tag.

    --url, --prefix and --tag may be repeated. It tries every cache, and exits 1 if any failed.
    """
    orders = _orders(url or [], prefix or [], tag or [], host, soft)
    token = (admin_token or os.environ.get("DARECACHE_ADMIN_TOKEN", "")).strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError("the admin token must be ASCII letters, digits and punctuation")
    named = [*(admin or ()), *(caches or ())] or [_DEFAULT_ADMIN]
    results = []
    for name, address in [(name, _address(name)) for name in named]:
        results.append(result := {"admin": name} | _purge_one(address, orders, token))
        if "error" in result:
            print(printable(f"{name}: FAILED: {result['error']}"), file=sys.stderr)
        elif not json:
            done = "marked stale" if soft else "purged"
            more = " so far; the rest are out of use already" if result["pending"] else ""
            print(printable(f"{name}: {result['purged']} {done}{more}"), flush=True)
    if json:
        print_json({"purged": sum(result["purged"] for result in results), "caches": results})
    if any("error" in result for result in results):
        raise typer.Exit(1)


def _orders(
    urls: list[str], prefixes: list[str], tags: list[str], host: str | None, soft: bool
) -> list[str]:
    """The bodies to send, checked here so that a slip purges nothing anywhere."""
    from proxy.admin.purge_request import parse_purge

    if host is not None and not tags:
        raise InputError("--host applies only to --tag; a URL or a prefix names its own")
    orders: list[dict[str, object]] = [{"url": url} for url in urls]
    orders += ({"prefix": prefix} for prefix in prefixes)
    if tags:
        orders.append({"tag": tags} if host is None else {"tag": tags, "host": host})
    if not orders:
        raise InputError("nothing to purge: give --url, --prefix or --tag")
    bodies = [json_module.dumps(order | {"soft": True} if soft else order) for order in orders]
    for body in bodies:
        parse_purge(body.encode())
    return bodies


def _address(name: str) -> SplitResult:
    spelled = f"127.0.0.1:{name}" if name.isdigit() else name
    try:
        address = urlsplit(spelled if "://" in name else f"http://{spelled}")
        is_known = address.scheme in _CONNECTIONS and address.username is None
        if is_known and address.hostname and address.port != 0:
            return address
    except ValueError:
        pass
    raise InputError(f"{name!r} is not an admin listener's address; write it like {_DEFAULT_ADMIN}")


def _purge_one(address: SplitResult, orders: list[str], token: str) -> dict[str, Any]:
    result: dict[str, Any] = {"purged": 0, "pending": False}
    for order in orders:
        try:
            status, body = _post(address, order, token)
        except (OSError, ValueError, http.client.HTTPException) as error:
            cause = cause_of(error) if isinstance(error, OSError) else str(error)
            return result | {"error": cause}
        try:
            answer = json_module.loads(body)
            if status != 200:
                return result | {"error": str(answer["error"])}
            result["purged"] += int(answer["purged"])
            result["pending"] |= bool(answer.get("pending"))
        except (ValueError, KeyError, TypeError):
            return result | {"error": f"status {status}; is this an admin listener?"}
    return result


def _post(address: SplitResult, body: str, token: str) -> tuple[int, bytes]:
    # Unlike urllib, this follows no redirect and uses no proxy, so the token goes nowhere else.
    connection = _CONNECTIONS[address.scheme](address.netloc, timeout=_TIMEOUT_S)
    headers = {"Content-Type": "application/json"}
    if token:
        headers["Authorization"] = f"Bearer {token}"
    try:
        connection.request("POST", f"{address.path.rstrip('/')}/purge", body, headers)
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()
