"""How long the admin listener and a save hold the event loop, with few objects and with many.

Pauses are the loop thread's processor time, so other work on the machine does not show in them.
An argument names a policy other than dare-auto.
"""

import asyncio
import subprocess
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from statistics import median
from urllib.request import ProxyHandler, build_opener

from loadgen.event_loop import run
from policies.base import Bypass
from policies.settings import PolicySettings
from proxy.service.gc_pauses import short_collections
from proxy.service.learned_state import LearnedState
from proxy.service.service import Service
from proxy.service.settings import ServiceSettings

_COUNTS = (1000, 1_000_000)
_OBJECT_BYTES = 128
_ROUNDS = 7
# Nothing here makes a request that would reach it.
_ORIGIN = "http://127.0.0.1:1"


def _fill(service: Service, objects: int) -> None:
    body, now_s = bytes(_OBJECT_BYTES), service.server.now_s()
    for number in range(objects):
        key = number * 0x9E3779B97F4A7C15 % 2**64
        if not isinstance(service.policy.on_miss(key, _OBJECT_BYTES, now_s), Bypass):
            service.device.put(key, b"", body, 3600, now_s)
    while service.policy.work_due:
        service.policy.work(now_s)


async def _longest_pause_s(job: Callable[[], Awaitable[object]]) -> float:
    task = asyncio.ensure_future(job())
    longest_s = 0.0
    while not task.done():
        start_s = time.thread_time()
        await asyncio.sleep(0)
        longest_s = max(longest_s, time.thread_time() - start_s)
    await task
    return longest_s


async def _pauses_s(folder: Path, policy_name: str, objects: int) -> dict[str, float]:
    settings = ServiceSettings(origin=[_ORIGIN], listen="0", admin="0", flash=folder / "flash")
    policy = PolicySettings(name=policy_name, capacity_bytes=2**29, warm_up_requests=objects)
    async with Service(settings, policy) as service:
        _fill(service, objects)
        assert service.device.stats().objects == objects

        def get(path: str) -> bytes:
            with build_opener(ProxyHandler({})).open(service.admin_url + path) as response:
                return response.read()

        jobs = {
            "scrape": partial(asyncio.to_thread, get, "/metrics"),
            "status page": partial(asyncio.to_thread, get, "/page/figures.json"),
            "saving learned state": LearnedState(folder / "copy", service.policy).save,
        }
        with short_collections():
            return {
                name: median([await _longest_pause_s(job) for _ in range(_ROUNDS)])
                for name, job in jobs.items()
            }


def _first_line_s(*arguments: str) -> float:
    start_s = time.perf_counter()
    command = [sys.executable, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        assert process.stdout.readline()
        elapsed_s = time.perf_counter() - start_s
        process.terminate()
    return elapsed_s


def main() -> None:
    serve = ("-m", "darecache", "serve", "--origin", _ORIGIN, "--listen", "0", "--admin", "0")
    imports = ("-c", "import aiohttp.web, numpy, typer; print(flush=True)")
    starts = [(_first_line_s(*serve), _first_line_s(*imports)) for _ in range(_ROUNDS)]
    ours_s, floor_s = map(median, zip(*starts, strict=True))
    print(f"start to listening: {ours_s:.2f} s, {ours_s / floor_s:.2f}× the three largest imports")
    policy = sys.argv[1] if len(sys.argv) > 1 else "dare-auto"
    pauses_s = []
    for objects in _COUNTS:
        with tempfile.TemporaryDirectory() as folder:
            pauses_s.append(run(_pauses_s(Path(folder), policy, objects)))
    few, many = pauses_s
    print(f"{'longest pause, objects':22}{_COUNTS[0]:>12,}{_COUNTS[1]:>12,}")
    for name in few:
        ratio = many[name] / few[name]
        print(f"{name:22}{few[name] * 1e3:9.1f} ms{many[name] * 1e3:9.1f} ms{ratio:7.1f}×")


if __name__ == "__main__":
    main()
