"""Measure darecache beside nginx and Varnish: the server on one core, its load on another."""

import argparse
import os
import resource
import sys
import tempfile
from pathlib import Path

from benchmarks.serving.bench import Bench
from benchmarks.serving.cold import cold
from benchmarks.serving.hits import access_log, hits, rules, tls
from benchmarks.serving.processes import origin
from benchmarks.serving.scenarios import connections, latency, misses, scale, soak, stream

USUAL = (hits, rules, access_log, tls, misses, cold, latency, connections, stream, scale)


def main() -> int:
    scenarios = {each.__name__: each for each in (*USUAL, soak)}
    listing = "\n".join(f"  {name:<12} {each.__doc__}" for name, each in scenarios.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"scenarios (without any, all but soak):\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("scenario", nargs="*")
    parser.add_argument("--seconds", type=int, default=1, help="length of one measurement")
    parser.add_argument("--rounds", type=int, default=7, help="measurements of each server")
    parser.add_argument("--soak-seconds", type=int, default=300)
    parser.add_argument("--objects", type=int, default=1_000_000, help="for scale")
    options = parser.parse_args()
    if unknown := set(options.scenario) - scenarios.keys():
        parser.error(f"no scenario is called {', '.join(sorted(unknown))}")
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        parser.error("this needs two cores")
    server_core, client_core = cores[0], cores[-1]
    os.sched_setaffinity(0, {client_core})
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with (
        tempfile.TemporaryDirectory(prefix="darecache-bench-") as scratch,
        origin(Path(scratch), client_core) as source,
    ):
        bench = Bench(
            Path(scratch),
            source.port,
            server_core,
            client_core,
            options.seconds,
            options.rounds,
            options.soak_seconds,
            options.objects,
        )
        met = [each(bench) for each in [scenarios[name] for name in options.scenario] or USUAL]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
