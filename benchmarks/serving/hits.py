"""Hits a second, for the requests that browsers send. darecache runs with its default settings."""

from dataclasses import dataclass, replace

from benchmarks.serving.bench import DIRECT, Bench, compare, metric
from benchmarks.serving.clients import Load, ask_for_each
from benchmarks.serving.processes import Darecache, Nginx, Server, Varnish

_WARMING_REQUESTS = 100_000
_USUAL_WARMING_RUNS = 4
_MOST_WARMING_RUNS = 20
_RULES = """
[[rules]]
ignore_query = ["utm_*", "fbclid", "gclid"]
strip_cookies = ["_ga*", "_fbp"]
bypass_cookies = ["sessionid"]
normalize_encoding = ["br", "gzip"]

[[rules]]
path = "/admin/*"
bypass = true

[[rules]]
path = "/8k/*"
lifetime = { 200 = "1h", 404 = "1m" }
"""


@dataclass(frozen=True)
class Row:
    title: str
    load: Load
    answer: tuple[int, int]
    """The status and the size of the body."""
    least: float
    """The ratio to nginx below which the run fails."""


BROWSER = Row("browser, 8 KiB", Load("/8k/", objects=300, browser=True), (200, 8192), 0.8)


def _rows(etag: str) -> list[Row]:
    conditional = replace(BROWSER.load, field=f"If-None-Match: {etag}")
    ranged = Load("/1m/", browser=True, field="Range: bytes=RANGE")
    return [
        Row("bare request, 4 KiB", Load("/4k/"), (200, 4096), 1.0),
        BROWSER,
        Row("browser, 304", conditional, (304, 0), 0.8),
        Row("browser, 64 KiB of 1 MiB", ranged, (206, 2**16), 0.7),
        Row("browser, 100 KiB", Load("/100k/", objects=300, browser=True), (200, 102_400), 0.7),
        Row("browser, 2 MiB", Load("/2m/", objects=8, browser=True), (200, 2**21), 0.8),
    ]


def _warm(bench: Bench, server: Server, load: Load) -> None:
    """Run until all are hits, and the policy is past its first requests, on which it works most."""
    asked = 0
    for number in range(1, _MOST_WARMING_RUNS + 1):
        fetched = metric(server, "origin_requests_total")
        run = bench.run(server, load, seconds=1)
        asked += run.requests
        if metric(server, "origin_requests_total") == fetched and (
            asked >= _WARMING_REQUESTS or number >= _USUAL_WARMING_RUNS
        ):
            return


def _measure(bench: Bench, servers: dict[str, Server], row: Row) -> bool:
    ours = servers["darecache"]
    for name, server in servers.items():
        ask_for_each(server, replace(row.load, field=""))
        if (answers := ask_for_each(server, row.load)) != {row.answer}:
            raise RuntimeError(f"{row.title}: {name} answered {answers}, not {row.answer}")
    _warm(bench, ours, row.load)
    fetched = metric(ours, "origin_requests_total")
    runs = bench.take_turns(servers, lambda _: row.load)
    fetched = metric(ours, "origin_requests_total") - fetched
    if fetched > sum(run.requests for run in runs["darecache"]) / 100:
        raise RuntimeError(f"{row.title}: {fetched:,.0f} of darecache's requests were not hits")
    return compare(row.title, runs, row.least)


def hits(bench: Bench) -> bool:
    """A bare request, and a browser's: whole, conditional, a range, and larger objects."""
    with DIRECT.open(f"http://127.0.0.1:{bench.origin_port}/8k/1") as response:
        rows = _rows(response.headers["ETag"])
    with bench.start_all(Nginx(keeps_files_open=True), Varnish(), Darecache()) as servers:
        met = [_measure(bench, servers, row) for row in rows]
    return all(met)


def rules(bench: Bench) -> bool:
    """The browser's request under rules that rewrite its cookie and encoding. nginx has none."""
    with bench.start_all(Nginx(keeps_files_open=True), Darecache(config=_RULES)) as servers:
        return _measure(bench, servers, replace(BROWSER, title="browser, rules", least=0))


def access_log(bench: Bench) -> bool:
    """The browser's request, with both servers writing an access log."""
    with bench.start_all(Nginx(keeps_files_open=True, logs=True), Darecache(logs=True)) as servers:
        met = _measure(bench, servers, replace(BROWSER, title="browser, access log", least=0))
        if dropped := metric(servers["darecache"], "access_log_dropped_lines_total"):
            raise RuntimeError(f"darecache dropped {dropped:,.0f} lines of its log")
    return met


def tls(bench: Bench) -> bool:
    """The browser's request over TLS 1.3, on connections that are kept. Varnish has no TLS."""
    with bench.start_all(Nginx(keeps_files_open=True, tls=True), Darecache(tls=True)) as servers:
        return _measure(bench, servers, replace(BROWSER, title="browser, TLS", least=0))
