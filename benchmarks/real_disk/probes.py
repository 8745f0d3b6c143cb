"""A client that asks for one object at a time, and the counts that are read afterwards."""

import http.client
from pathlib import Path
from urllib.parse import urlsplit

from darecache.demo.side_by_side import metric_totals
from loadgen.origin.bodies import SIZE_HEADER


class Client:
    def __init__(self, url: str) -> None:
        self._connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)

    def hits(self, target: str, size_bytes: int, part: range | None = None) -> bool:
        headers = {SIZE_HEADER: str(size_bytes)}
        if part:
            headers["Range"] = f"bytes={part[0]}-{part[-1]}"
        try:
            response = self._ask(target, headers)
        except ConnectionError:
            # The server may close a connection that it thinks idle.
            self._connection.close()
            response = self._ask(target, headers)
        if (response.status, len(response.read())) != (
            (206, len(part)) if part else (200, size_bytes)
        ):
            raise RuntimeError(f"a wrong response to {target}, with status {response.status}")
        darecache_hit = "; hit" in response.getheader("Cache-Status", "")
        return darecache_hit or response.getheader("X-Cache") == "HIT"

    def _ask(self, target: str, headers: dict[str, str]) -> http.client.HTTPResponse:
        self._connection.request("GET", target, headers=headers)
        return self._connection.getresponse()


def kernel_bytes(pid: int) -> int:
    """What a process and its children have dirtied, whether or not it has been written back yet."""
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    counts = (Path(f"/proc/{each}/io").read_text() for each in (pid, *children))
    return sum(int(text.partition("\nwrite_bytes:")[2].split()[0]) for text in counts)


def own_count_bytes(admin_port: int) -> float:
    return metric_totals(f"http://127.0.0.1:{admin_port}")["darecache_disk_written_bytes_total"]
