"""Memory with 10,000 clients that never read: `python -m benchmarks.stalled_clients`.

The cache runs under a cap on its data segment, so that it dies if it passes that. Exits 1 if it
does, or if it cannot serve another client meanwhile. Needs Linux and nginx.
"""

import argparse
import http.client
import resource
import socket
import ssl
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from benchmarks.serving.processes import SIZES, Darecache, Server, origin
from flashemu.parsing.units import parse_size

MIB = 2**20
_STORED_OBJECTS = 100
_UNCACHEABLE = "Cache-Control: no-store\r\n"
_UPLOAD = "POST /busy/{n} HTTP/1.1\r\nHost: a\r\nContent-Length: 2000000\r\n\r\n" + "x" * 300_000
CASES = {
    "stored-100k": "GET /100k/{stored} HTTP/1.1\r\nHost: a\r\n\r\n",
    "stored-2m": "GET /2m/{stored} HTTP/1.1\r\nHost: a\r\n\r\n",
    "missed-2m": "GET /2m/new{n} HTTP/1.1\r\nHost: a\r\n\r\n",
    "uncacheable-2m": f"GET /2m/new{{n}} HTTP/1.1\r\nHost: a\r\n{_UNCACHEABLE}\r\n",
    "sliced-1g": "GET /huge HTTP/1.1\r\nHost: a\r\nRange: bytes={n}00000-\r\n\r\n",
    "uploads": _UPLOAD,
}
_BUSY_ORIGIN = """
[[routes]]
prefix = "/busy/"
upstreams = [{{ url = "http://127.0.0.1:{port}", max_connections = 16 }}]
[limits]
connections = {clients}
upstream_queue = {clients}
[timeouts]
idle = "10m"
upstream = "10m"
drain = "0s"
upstream_queue = "10m"
"""
"""Uploads go to an origin that never reads. No time limit may come to the cache's aid."""
_ANY_CERTIFICATE = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
_ANY_CERTIFICATE.check_hostname, _ANY_CERTIFICATE.verify_mode = False, ssl.CERT_NONE


def connect(cache: Server, narrow: bool) -> socket.socket:
    plain = socket.socket()
    plain.settimeout(30)
    if narrow:
        plain.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    plain.connect(("127.0.0.1", cache.port))
    return _ANY_CERTIFICATE.wrap_socket(plain) if cache.certificate else plain


def get(cache: Server, target: str) -> bytes:
    client = http.client.HTTPConnection("a")
    with connect(cache, narrow=False) as client.sock:
        client.request("GET", target)
        return client.getresponse().read()


def metric(cache: Server, name: str) -> int:
    text = get(Server(cache.process, cache.admin_port), "http://localhost/metrics").decode()
    return int(float(text.partition(f"\ndarecache_{name} ")[2].split()[0]))


def unsent_in_kernel_bytes(cache: Server) -> int:
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    return sum(int(row[4][:8], 16) for row in rows if row[1].endswith(f":{cache.port:04X}"))


def measure(cache: Server, case: str, clients: int, cap_bytes: int) -> bool:
    if case.startswith("stored"):
        for number in range(_STORED_OBJECTS):
            get(cache, f"/{case.partition('-')[2]}/{number}")
    resource.prlimit(cache.process.pid, resource.RLIMIT_DATA, (cap_bytes, cap_bytes))
    before_bytes = peak_bytes = cache.memory_bytes()
    with ExitStack() as stalled:
        for n in range(clients):
            client = stalled.enter_context(connect(cache, narrow=True))
            with suppress(ConnectionError, ssl.SSLError):
                client.sendall(CASES[case].format(n=n, stored=n % _STORED_OBJECTS).encode())
            if n % 100 == 99:
                # Waits for the cache to catch up, so that the listener's queue does not overflow.
                get(cache, "/256/pace")
                peak_bytes = max(peak_bytes, cache.memory_bytes())
        time.sleep(2)
        peak_bytes = max(peak_bytes, cache.memory_bytes())
        serves = len(get(cache, "/2m/another")) == SIZES["2m"]
        print(
            f"{case:16}{before_bytes / MIB:8.0f}{peak_bytes / MIB:8.0f}"
            f"{unsent_in_kernel_bytes(cache) / MIB:12.0f}{metric(cache, 'open_connections'):11,}"
            f"{metric(cache, 'shed_clients_total'):9,}  {'yes' if serves else 'NO'}",
            flush=True,
        )
    return serves


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", action="append", choices=CASES)
    parser.add_argument("--clients", type=int, default=10_000)
    parser.add_argument("--cap", type=parse_size, default="1GiB")
    parser.add_argument("--tls", action="store_true")
    options = parser.parse_args()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    flags = ["--policy", "lru", "--capacity", "512MiB"]
    print("MiB:              before    peak  unsent in  connected  dropped  serves")
    print("                                    kernel                      another")
    results = []
    with (
        tempfile.TemporaryDirectory() as scratch,
        origin(Path(scratch), None) as source,
        socket.create_server(("127.0.0.1", 0)) as busy,
    ):
        config = _BUSY_ORIGIN.format(port=busy.getsockname()[1], clients=options.clients + 100)
        server = Darecache(flags, options.tls, config=config)
        for case in options.case or CASES:
            with server.running(Path(scratch), source.port) as cache:
                results.append(measure(cache, case, options.clients, options.cap))
    return not all(results)


if __name__ == "__main__":
    sys.exit(main())
