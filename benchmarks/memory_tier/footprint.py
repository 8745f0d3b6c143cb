"""How much a real `serve` process grows, by the kernel's count, when its memory tier is full.

Each object is fetched, and then asked for conditionally and in part, so that it has every prepared
form. Memory turns over twice, which lets the allocator's waste show.
"""

import http.client
import random
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import closing, contextmanager
from json import loads
from pathlib import Path

from darecache.output import print_table
from policies.tiers import USUAL_OVERHEAD_BYTES

MEMORY_BYTES = 32 * 2**20
_TURNOVERS = 2
_SIZES = {
    "1 B": lambda _: 1,
    "4 KiB": lambda _: 4096,
    "lognormal, mean 30 KiB": lambda draw: min(int(draw.lognormvariate(9.2, 1.5)), 2**21) + 1,
    "1 MiB": lambda _: 2**20,
}
# Short-lived, so that nothing moves to flash and the policy's index does not grow.
_HEAD = (
    b"HTTP/1.1 200 OK\r\nServer: nginx\r\nContent-Type: text/css; charset=utf-8\r\n"
    b'Last-Modified: Tue, 04 Mar 2025 10:00:00 GMT\r\nETag: "67c6cf20-1f3a"\r\n'
    b"Cache-Control: public, max-age=30\r\nVary: Accept-Encoding\r\nAccept-Ranges: bytes\r\n"
    b"X-Content-Type-Options: nosniff\r\nStrict-Transport-Security: max-age=63072000\r\n"
    b"Content-Length: %d\r\n\r\n"
)
_ROUND = ({}, {"If-None-Match": '"67c6cf20-1f3a"'}, {"Range": "bytes=0-0"})


@contextmanager
def origin():
    """A path ends with its body's size."""

    def answer(listener):
        with listener.accept()[0] as connection:
            while asked := connection.recv(65_536):
                size_bytes = int(asked.split()[1].rpartition(b"/")[2])
                connection.sendall(_HEAD % size_bytes + bytes(size_bytes))

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=answer, args=[listener], daemon=True).start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"


@contextmanager
def cache(origin_url):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "darecache", "serve", "--json", "--origin", origin_url]
        command += ["--listen", "0", "--admin", "0", "--flash", f"{folder}/image"]
        command += ["--policy", "lru", "--capacity", "16MiB", "--memory", str(MEMORY_BYTES)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
            try:
                yield child.pid, loads(child.stdout.readline())["listen"].removeprefix("http://")
            finally:
                child.terminate()


def private_bytes(pid):
    return 1024 * int(Path(f"/proc/{pid}/status").read_text().split("RssAnon:")[1].split()[0])


def growth_bytes(draw_size):
    draw, sent_bytes, number = random.Random(0), 0, 0
    with (
        origin() as url,
        cache(url) as (pid, address),
        closing(http.client.HTTPConnection(address)) as client,
    ):

        def ask(size_bytes):
            for headers in _ROUND:
                client.request("GET", f"/static/css/{number}/{size_bytes}", headers=headers)
                client.getresponse().read()

        ask(1)
        before_bytes = private_bytes(pid)
        while sent_bytes < _TURNOVERS * MEMORY_BYTES:
            number, size_bytes = number + 1, draw_size(draw)
            ask(size_bytes)
            sent_bytes += size_bytes + USUAL_OVERHEAD_BYTES
        return private_bytes(pid) - before_bytes


def footprint():
    rows = [[name, f"{growth_bytes(draw) / MEMORY_BYTES:.2f}"] for name, draw in _SIZES.items()]
    print_table(rows, ("bodies", "growth ÷ --memory"), f"--memory {MEMORY_BYTES >> 20}MiB")
