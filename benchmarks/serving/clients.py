"""The load: wrk for the most that a server can take, and an open loop for latency."""

import json
import os
import re
import select
import socket
import ssl
import subprocess
import time
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from http.client import HTTPResponse
from pathlib import Path

from benchmarks.serving.processes import Server, pinned, tool

_SCRIPT = Path(__file__).with_name("targets.lua")
_LENGTH = re.compile(rb"\r\nContent-Length: (\d+)")
_PATIENCE_S = 30
# What Chromium sends for an image. With Host, Accept-Encoding and Cookie, twelve fields.
_BROWSER = (
    "Connection: keep-alive",
    'sec-ch-ua-platform: "Linux"',
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) "
    "Chrome/131.0.0.0 Safari/537.36",
    "Accept: image/avif,image/webp,image/apng,image/svg+xml,image/*,*/*;q=0.8",
    "Sec-Fetch-Site: same-origin",
    "Sec-Fetch-Mode: no-cors",
    "Sec-Fetch-Dest: image",
    "Referer: https://www.example.com/articles/some-page",
    "Accept-Language: en-US,en;q=0.9",
)
_ENCODINGS = ("gzip, deflate, br, zstd", "gzip, deflate")


@dataclass(frozen=True)
class Load:
    prefix: str
    law: str = "uniform"
    """How the number after the prefix is chosen: uniform, zipf, or new for one not yet asked."""
    objects: int = 1
    browser: bool = False
    """Two browsers take turns, with a cookie that differs for each request."""
    query: str = ""
    field: str = ""
    """One more field from the browser. RANGE stands for 64 KiB somewhere in 1 MiB."""

    def endings(self, server: Server) -> list[str]:
        """What may follow the path in a request."""
        start = (f"{self.query} HTTP/1.1", f"Host: 127.0.0.1:{server.port}")
        if not self.browser:
            return ["\r\n".join([*start, "", ""])]
        last = ("Cookie: _ga=GA1.1.1700000000.COOKIE; theme=dark", *filter(None, [self.field]))
        return [
            "\r\n".join([*start, *_BROWSER, f"Accept-Encoding: {encodings}", *last, "", ""])
            for encodings in _ENCODINGS
        ]


@dataclass(frozen=True)
class Throughput:
    requests: int
    seconds: float
    errors: int
    cpu_s: float
    """The server's, in the kernel too."""

    @property
    def per_s(self) -> float:
        return self.requests / self.seconds


def wrk(server: Server, core: int, seconds: int, load: Load, connections=64) -> Throughput:
    command = [tool("wrk"), "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "10s"]
    command += ["-s", _SCRIPT, server.url, "--", load.prefix, load.law, load.objects]
    command += load.endings(server)
    before_s = server.cpu_s()
    done = subprocess.run(pinned(core, command), capture_output=True, text=True, check=True)
    return Throughput(**json.loads(done.stdout.splitlines()[-1]), cpu_s=server.cpu_s() - before_s)


def ask_for_each(server: Server, load: Load) -> set[tuple[int, int]]:
    """Ask for every object in every way. Returns the statuses and body sizes that came."""
    connection = socket.create_connection(("127.0.0.1", server.port), _PATIENCE_S)
    if server.certificate:
        context = ssl.create_default_context(cafile=server.certificate)
        connection = context.wrap_socket(connection, server_hostname="127.0.0.1")
    answers = set()
    with connection:
        for ending in load.endings(server):
            for number in range(1, load.objects + 1):
                text = f"GET {load.prefix}{number}{ending}".replace("RANGE", "1000-66535")
                connection.sendall(text.encode())
                with HTTPResponse(connection) as response:
                    response.begin()
                    answers.add((response.status, len(response.read())))
    return answers


def open_loop(server: Server, targets: Iterable[str], per_s: float, connections=64) -> list[float]:
    """In order, each request's seconds from when it was due to its last byte. It takes a core."""
    template = b"GET %%b HTTP/1.1\r\nHost: 127.0.0.1:%d\r\n\r\n" % server.port
    sockets = [socket.create_connection(("127.0.0.1", server.port)) for _ in range(connections)]
    by_number = {each.fileno(): each for each in sockets}
    free, asked, awaited, latencies_s = deque(sockets), {}, {}, []
    targets = iter(targets)
    target, sent = next(targets, None), 0
    with select.epoll() as poller:
        for each in sockets:
            poller.register(each, select.EPOLLIN)
        started_s = heard_s = time.perf_counter()
        while target is not None or asked:
            now_s = time.perf_counter()
            if now_s - heard_s > _PATIENCE_S:
                raise TimeoutError(f"{server.url} stopped answering")
            while target is not None and free and started_s + sent / per_s <= now_s:
                each = free.popleft()
                each.send(template % target.encode())
                asked[each] = sent
                latencies_s.append(-started_s - sent / per_s)
                target, sent = next(targets, None), sent + 1
            # The origin shares this core, and must not wait for the polling to use up its turn.
            os.sched_yield()
            for number, _ in poller.poll(0 if per_s < float("inf") else 1):
                each = by_number[number]
                data = each.recv(2**17)
                left = (awaited.pop(each, 0) or _response_bytes(data)) - len(data)
                if left:
                    awaited[each] = left
                else:
                    heard_s = time.perf_counter()
                    latencies_s[asked.pop(each)] += heard_s
                    free.append(each)
    for each in sockets:
        each.close()
    return latencies_s


def _response_bytes(start: bytes) -> int:
    if not start.startswith(b"HTTP/1.1 200"):
        raise ConnectionError(f"unexpected response {start[:80]!r}")
    return start.index(b"\r\n\r\n") + 4 + int(_LENGTH.search(start)[1])


def fill(server: Server, prefix: str, objects: int) -> None:
    """Ask once for each object."""
    open_loop(server, (f"{prefix}{number}" for number in range(1, objects + 1)), float("inf"))
