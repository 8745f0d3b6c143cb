"""What a purge by tag costs with few objects and with many: the wait, and the longest pause.

Each response has a tag of its own, one that it shares with 99 others, and one that all share. Times
are the loop thread's processor time, so other work on the machine does not show in them.
"""

import asyncio
import sys
import tempfile
import time
from pathlib import Path

from flashemu.damage import NAMED_CURVES
from loadgen.event_loop import run
from policies.settings import PolicySettings
from proxy.fetching.purge_order import PurgeOrder, Selector
from proxy.http.messages import Head
from proxy.http.storing import Freshness
from proxy.service.gc_pauses import short_collections
from proxy.service.service import Service
from proxy.service.settings import ServiceSettings
from proxy.store.entry import encode_meta
from proxy.store.variants import url_key

_BODY = bytes(128)
_DAY_S = 86_400
# Nothing here makes a request that would reach it.
_ORIGIN = "http://127.0.0.1:1"


def _fill(service: Service, objects: int) -> None:
    now_s = service.server.now_s()
    freshness = Freshness(now_s, _DAY_S, 0, 0, False, False, False)
    for number in range(objects):
        url = b"http://site.test/%d" % number
        tags = b"all section-%d page-%d" % (number // 100, number)
        head = Head.of(200, b"OK", [(b"Surrogate-Key", tags)]).render(len(_BODY))
        meta = encode_meta(url, b"", 200, freshness, head)
        service.device.put(url_key(url), meta, _BODY, _DAY_S, now_s)


async def _report(service: Service, case: str, tag: str) -> None:
    server, journal = service.server, Path(f"{service.image.path}.purges")
    before, started_s, longest_s = server.counters.purged, time.thread_time(), 0.0
    purge = asyncio.create_task(server.carry_out(PurgeOrder(Selector.TAG, (tag,))))
    while not purge.done() or journal.exists():
        turn_s = time.thread_time()
        await asyncio.sleep(0)
        longest_s = max(longest_s, time.thread_time() - turn_s)
    total_ms, removed = (time.thread_time() - started_s) * 1e3, server.counters.purged - before
    print(f"  {case:28}{removed:>10,}{total_ms:>11,.1f} ms{longest_s * 1e3:>11.1f} ms", flush=True)


async def _measure(image: Path, objects: int) -> None:
    settings = ServiceSettings(origin=[_ORIGIN], listen="0", admin="0", flash=image)
    policy = PolicySettings(name="lru", capacity_bytes=2**29, curve=NAMED_CURVES["flat"])
    async with Service(settings, policy) as service:
        _fill(service, objects)
    async with Service(settings, policy) as service:
        print(
            f"{f'{objects:,} objects':30}{'removed':>10}{'all the work':>14}{'longest pause':>14}"
        )
        with short_collections():
            await _report(service, "first purge after a start", "page-0")
            await _report(service, "one page", "page-1")
            await _report(service, "one section", "section-1")
            await _report(service, "everything", "all")


def main() -> None:
    for objects in map(int, sys.argv[1:] or (1000, 1_000_000)):
        with tempfile.TemporaryDirectory() as folder:
            run(_measure(Path(folder) / "flash", objects))


if __name__ == "__main__":
    main()
