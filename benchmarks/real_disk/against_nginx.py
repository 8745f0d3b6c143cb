"""Replays one trace against darecache and nginx at equal capacity, a request at a time."""

import json
import mmap
import os
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from benchmarks.real_disk import paced_serve
from benchmarks.real_disk.probes import Client, kernel_bytes, own_count_bytes
from benchmarks.serving.processes import free_port, listening, tool
from darecache.output import note, print_table
from flashemu.parsing.units import format_duration, format_size
from flashemu.wear import format_daily_bytes, per_day
from loadgen.workloads.base import Trace
from policies.names import SliceName

# nginx enforces max_size from a manager that sleeps for up to 10 s, in which a replay would fill
# the cache many times over. It wakes for whichever zone is due first, so a second zone, which
# stores nothing but always has a key to expire, keeps it awake.
_NGINX = """
daemon off; worker_processes 1; pid {home}/pid; error_log {home}/error.log; {user}
events {{}}
http {{
    access_log off; sendfile on; keepalive_requests 100000000;
    client_body_temp_path {home}/body; proxy_temp_path {home}/proxy; fastcgi_temp_path {home}/fcgi;
    uwsgi_temp_path {home}/uwsgi; scgi_temp_path {home}/scgi;
    proxy_cache_path {home}/cache levels=1:2 keys_zone=cache:100m max_size={capacity} inactive=1y
        use_temp_path=off manager_files=10000;
    proxy_cache_path {home}/ticks keys_zone=ticks:20m inactive=1s manager_files=1 manager_sleep=5ms;
    upstream origin {{ server {origin}; keepalive 4; keepalive_requests 100000000; }}
    server {{
        listen 127.0.0.1:{port};
        proxy_http_version 1.1; proxy_set_header Connection "";
        location /o/ {{
            proxy_pass http://origin; proxy_cache cache; proxy_cache_min_uses {min_uses};
            add_header X-Cache $upstream_cache_status;
        }}
        location /sliced/ {{
            proxy_pass http://origin; proxy_cache cache; proxy_cache_min_uses {min_uses};
            add_header X-Cache $upstream_cache_status;
            slice 1m; proxy_cache_key $uri$slice_range;
            proxy_set_header Connection ""; proxy_set_header Range $slice_range;
        }}
        location /tick/ {{ proxy_pass http://origin; proxy_cache ticks; proxy_cache_min_uses 2; }}
    }}
}}
"""
_TICKS_A_SECOND = 200
_LONGEST_MANAGER_SLEEP_S = 10


class Outcome(NamedTuple):
    misses: int
    missed_bytes: int
    kernel_bytes: int = 0
    memory_bytes: int = 0
    own_count_bytes: float | None = None


def run(
    scratch: Path,
    origin_url: str,
    name: str,
    trace: Trace,
    capacity_bytes: int | None,
    also: Sequence[str],
) -> None:
    capacity_bytes = capacity_bytes or sum(trace.sizes) // 10
    span_s = float(trace.times_s[-1] - trace.times_s[0])
    outcomes = {}
    for min_uses in (1, 2):
        note(f"Replaying against nginx with proxy_cache_min_uses {min_uses}")
        outcome = _nginx(scratch, origin_url, trace, capacity_bytes, min_uses)
        outcomes[f"nginx, min_uses {min_uses}"] = outcome
    for flags in ("--memory 0", "", *also):
        note(f"Replaying against darecache {flags}")
        outcome = _darecache(scratch, origin_url, trace, capacity_bytes, shlex.split(flags))
        outcomes[f"darecache {flags}".strip()] = outcome
    requested_bytes = sum(trace.sizes[key] for key in trace.keys.tolist())
    rows = [
        (
            label,
            format_size(each.memory_bytes),
            f"{each.misses:,}",
            f"{each.misses / len(trace.keys):.3f}",
            f"{each.missed_bytes / requested_bytes:.3f}",
            format_size(each.missed_bytes),
            format_size(each.kernel_bytes),
            format_daily_bytes(per_day(each.kernel_bytes, span_s)),
            "" if each.own_count_bytes is None else format_size(each.own_count_bytes),
        )
        for label, each in outcomes.items()
    ]
    headers = (
        "",
        "Memory tier",
        "Misses",
        "Miss ratio",
        "Byte miss ratio",
        "Fetched",
        "To the disk",
    )
    title = (
        f"{name}: {len(trace.keys):,} requests over {format_duration(span_s)}, "
        f"capacity {format_size(capacity_bytes)}"
    )
    print_table(rows, (*headers, "Rate", "Own count"), title)
    if not all(each.kernel_bytes for each in outcomes.values()):
        note("The kernel counted nothing: give a --folder that lies on a disk.")


def _replay(trace: Trace, client: Client, before_each: Callable[[float], None]) -> Outcome:
    misses = missed_bytes = 0
    offsets_s = (trace.times_s - trace.times_s[0]).tolist()
    for offset_s, key in zip(offsets_s, trace.keys.tolist(), strict=True):
        before_each(offset_s)
        if isinstance(name := trace.names[key], SliceName):
            is_hit = client.hits(f"/sliced/{name.whole}", name.whole_bytes, name.offsets)
        else:
            is_hit = client.hits(f"/o/{key}", trace.sizes[key])
        if not is_hit:
            misses += 1
            missed_bytes += trace.sizes[key]
    return Outcome(misses, missed_bytes)


def _nginx(
    scratch: Path, origin_url: str, trace: Trace, capacity_bytes: int, min_uses: int
) -> Outcome:
    port = free_port()
    home = scratch / str(port)
    home.mkdir()
    # As root, nginx would hand its cache directory to a user who cannot reach it.
    user = "user root;" if os.geteuid() == 0 else ""
    settings = {"origin": urlsplit(origin_url).netloc, "capacity": capacity_bytes, "user": user}
    (home / "conf").write_text(_NGINX.format(home=home, port=port, min_uses=min_uses, **settings))
    with listening([tool("nginx"), "-e", home / "error.log", "-c", home / "conf"], port) as nginx:
        client = Client(f"http://127.0.0.1:{port}")
        started_s, sent = time.monotonic(), 0

        def keep_manager_awake(_: float) -> None:
            nonlocal sent
            while sent < _TICKS_A_SECOND * (time.monotonic() - started_s + 5):
                sent += 1
                client.hits(f"/tick/{sent}", 1)

        keep_manager_awake(0)
        time.sleep(_LONGEST_MANAGER_SLEEP_S + 1)
        before_bytes = kernel_bytes(nginx.pid)
        outcome = _replay(trace, client, keep_manager_awake)
        outcome = outcome._replace(kernel_bytes=kernel_bytes(nginx.pid) - before_bytes)
    shutil.rmtree(home)
    return outcome


def _darecache(
    scratch: Path, origin_url: str, trace: Trace, capacity_bytes: int, flags: Sequence[str]
) -> Outcome:
    descriptor, started_s = os.memfd_create("clock"), time.time()
    os.write(descriptor, paced_serve.CLOCK.pack(started_s))
    clock = mmap.mmap(descriptor, paced_serve.CLOCK.size)

    def set_clock(offset_s: float) -> None:
        paced_serve.CLOCK.pack_into(clock, 0, started_s + offset_s)

    command = [sys.executable, "-B", "-m", paced_serve.__name__, str(descriptor), "serve", "--json"]
    command += ["--origin", origin_url, "--listen", "0", "--admin", "0"]
    command += [
        "--flash",
        f"{scratch}/{started_s}.flash",
        "--capacity",
        str(capacity_bytes),
        *flags,
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, pass_fds=[descriptor]) as serve:
        try:
            announced = json.loads(serve.stdout.readline() or sys.exit("darecache did not start"))
            return _replay(trace, Client(announced["listen"]), set_clock)._replace(
                own_count_bytes=own_count_bytes(urlsplit(announced["admin"]).port),
                kernel_bytes=kernel_bytes(serve.pid),
                memory_bytes=announced["memory_bytes"],
            )
        finally:
            # A stop would save learned state, after the count was taken and only to be deleted.
            serve.kill()
            os.close(descriptor)
