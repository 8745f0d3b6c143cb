"""A `darecache serve` that can be killed, restarted, reloaded and purged."""

import asyncio
import json
import subprocess
import sys
from collections import Counter
from pathlib import Path

from benchmarks.serving.processes import Server, free_port
from benchmarks.soak.site import read_head

_CONFIG = """
origin = "http://127.0.0.1:{origin_port}"
listen = "127.0.0.1:{port}"
admin = "127.0.0.1:{admin_port}"
flash = "image.flash"
capacity = "96MiB"
memory = "16MiB"

[limits]
buffer_memory = "16MiB"
fetch_memory = "24MiB"
upstream_connections = {cap}

[timeouts]
idle = "{idle_s}s"
drain = "1s"
"""


class Cache:
    def __init__(self, home: Path, origin_port: int) -> None:
        home.mkdir()
        self._home, self._origin_port = home, origin_port
        self.port, self._admin_port = free_port(), free_port()
        self.log = home / "log"
        self.purged: Counter[int] = Counter()
        """For each object, the oldest version that it may still serve."""
        self.server: Server
        self.configure(cap=64, idle_s=10)

    def configure(self, cap: int, idle_s: int) -> None:
        ports = {
            "origin_port": self._origin_port,
            "port": self.port,
            "admin_port": self._admin_port,
        }
        (self._home / "cache.toml").write_text(_CONFIG.format(**ports, cap=cap, idle_s=idle_s))

    async def start(self) -> None:
        command = [sys.executable, "-m", "darecache", "serve", "--json"]
        with self.log.open("a") as log:
            process = subprocess.Popen(
                [*command, "--config", self._home / "cache.toml"],
                stdout=subprocess.PIPE,
                stderr=log,
            )
        self.server = Server(process, self.port)
        with process.stdout as output:
            if not await asyncio.to_thread(output.readline):
                sys.exit(f"darecache did not start:\n{self.log.read_text()}")

    def kill(self) -> None:
        self.server.process.kill()
        self.server.process.wait()

    async def admin(self, path: str, order: dict | None = None) -> str | None:
        """The answer's body, or None unless its status is 200."""
        body = "" if order is None else json.dumps(order)
        lines = [f"{'GET' if order is None else 'POST'} {path} HTTP/1.0", "Host: localhost"]
        lines += ["Content-Type: application/json", f"Content-Length: {len(body)}", "", body]
        try:
            reader, writer = await asyncio.open_connection("127.0.0.1", self._admin_port)
            try:
                writer.write("\r\n".join(lines).encode())
                (_, status, *_), _ = await read_head(reader)
                return (await reader.read()).decode() if status == "200" else None
            finally:
                writer.close()
        except (OSError, asyncio.IncompleteReadError):
            return None

    async def held(self) -> dict[str, float]:
        """The gauges that should all be zero when no client is left."""
        names = (
            "open_connections",
            "pending_fetches",
            "buffered_bytes",
            "upstream_queued_requests",
        )
        lines = (await self.admin("/metrics") or "").splitlines()
        values = dict(line.rsplit(" ", 1) for line in lines if line and not line.startswith("#"))
        return {name: float(values[f"darecache_{name}"]) for name in names}
