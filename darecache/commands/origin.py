"""`darecache origin`."""

from typing import Annotated

import typer

from darecache.flags.groups import parsed
from darecache.flags.workload import WorkloadFlags
from darecache.help import HelpPage
from darecache.output import JsonFlag, note, print_json
from darecache.signals import stop_requests
from flashemu.parsing.units import parse_duration
from loadgen.workloads.slices import whole_objects
from policies.names import request_target

HELP = HelpPage(
    example="--listen 127.0.0.1:8000 --delay 20ms",
    first=("--listen", "--delay", "--max-age", "--object-size"),
)


def origin(
    traffic: WorkloadFlags,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where to listen. Port 0 picks a free port.")
    ] = "127.0.0.1:8000",
    delay: Annotated[
        str, typer.Option(metavar="DURATION", help="Wait this long before each answer.")
    ] = "0",
    max_age: Annotated[
        str, typer.Option(metavar="DURATION", help="How long responses stay fresh.")
    ] = "1y",
    json: JsonFlag = False,
) -> None:
    """Run a test origin, on which every path is a cacheable object.

    It sends no requests. Give it the same traffic flags as `load`, and each object will have the
    size that `load` expects.
    """
    import asyncio

    from loadgen.event_loop import run
    from loadgen.origin.server import Origin
    from proxy.settings import parse_address

    host, port = parsed("--listen", parse_address, listen)
    delay_s = parsed("--delay", parse_duration, delay)
    max_age_s = parsed("--max-age", parse_duration, max_age)
    workload = traffic.workload()
    sizes = {request_target(name): size_bytes for name, size_bytes in whole_objects(workload)}
    distinct = set(sizes.values())
    uniform = {"default_size_bytes": distinct.pop()} if len(distinct) == 1 else {}
    server = Origin(host, port, sizes=sizes, delay_s=delay_s, max_age_s=max_age_s, **uniform)

    async def serve() -> None:
        with stop_requests() as stop_requested:
            async with server:
                note(f"origin listening on {server.url}")
                if json:
                    print_json({"listen": server.url})
                while not stop_requested():
                    await asyncio.sleep(0.1)

    run(serve())
