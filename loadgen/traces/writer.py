"""Saves any workload as a trace."""

from pathlib import Path

from loadgen.csvfile import csv_file, escape_formula
from loadgen.workloads.base import Workload


def save_trace(workload: Workload, path: Path) -> None:
    """A CSV of time, key and size. The header's unit keeps a reader from having to guess it."""
    names, sizes = [escape_formula(name) for name in workload.names], workload.sizes
    with csv_file(path, ("time_s", "key", "size")) as write_rows:
        for times_s, keys in workload.batches():
            pairs = zip(times_s.tolist(), keys.tolist(), strict=True)
            write_rows((time_s, names[key], sizes[key]) for time_s, key in pairs)
