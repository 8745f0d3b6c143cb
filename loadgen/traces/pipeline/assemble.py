"""Puts a file's requests in time order, and gives each object its key, name and size."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flashemu.parsing.units import format_duration
from loadgen.traces.pipeline.external_sort import ExternalSorter, RecordFile, Records
from loadgen.traces.pipeline.filter import Requests
from loadgen.traces.pipeline.objects import Name, ObjectTable
from loadgen.traces.report import ReadReport, Skip
from loadgen.workloads.base import Batch

_READ = np.dtype([("time", "f8"), ("object", "i8"), ("size", "i8"), ("line", "i8")])
_KEPT = np.dtype([("time", "f8"), ("key", "i8")])
# From here on a double holds no more than microseconds, and what is finer is noise.
_EPOCH_LIKE_S = 1e8
_SUSPECT_SILENCE_SHARE = 0.9
_LEAST_REQUESTS_TO_JUDGE = 50


@dataclass(frozen=True)
class TraceFile:
    """A trace that has been read. Memory holds its objects, and a temporary file its requests."""

    names: Sequence[str]
    sizes: Sequence[int]
    report: ReadReport
    _requests: RecordFile

    def batches(self) -> Iterator[Batch]:
        for block in self._requests.blocks():
            yield Batch(block["time"].copy(), block["key"].copy())


def assemble(
    batches: Iterable[Requests], most_requests: int | None, report: ReadReport
) -> TraceFile:
    """Keys count objects as they first appear in time order, and times count from the first."""
    records, objects = _sorted(batches, report)
    report.require_readable()
    sizes = np.zeros(len(objects), dtype=np.int64)
    for block in records.blocks():
        sized = block.compress((block["size"] > 0) & (sizes[block["object"]] == 0))
        first_seen, rows = np.unique(sized["object"], return_index=True)
        sizes[first_seen] = sized["size"][rows]

    keys = np.full(len(objects), -1, dtype=np.int64)
    kept, timeline = RecordFile(_KEPT), _Timeline()
    for block in _of_known_size(records, sizes, report):
        block = block[: None if most_requests is None else most_requests - kept.count]
        if not len(block):
            continue
        new, rows = np.unique(block["object"][keys[block["object"]] < 0], return_index=True)
        keys[new[np.argsort(rows)]] = report.objects + np.arange(len(new))
        report.objects += len(new)
        requests = np.empty(len(block), _KEPT)
        requests["time"], requests["key"] = timeline.advance(block), keys[block["object"]]
        kept.append(requests)
    if not kept.count:
        raise report.refusal(
            f"it holds no request to keep, read as {report.format}; "
            "if its fields are not those, give --columns"
        )

    report.requests, report.span_s = kept.count, timeline.now_s
    if kept.count == most_requests:
        report.remark(f"only the first {kept.count:,} requests are used")
    if kept.count >= _LEAST_REQUESTS_TO_JUDGE:
        timeline.remark_on(report)
        if report.objects == kept.count:
            report.remark("no object is requested twice; is the key column the right one?")
    by_key = np.argsort(keys)[len(keys) - report.objects :]
    names = _names([objects[place] for place in by_key.tolist()], report)
    return TraceFile(names, sizes[by_key].tolist(), report, kept)


def _sorted(batches: Iterable[Requests], report: ReadReport) -> tuple[RecordFile, list[Name]]:
    objects = ObjectTable()
    sorter = ExternalSorter(_READ)
    latest_s, late, first_late_line, most_late_s = -np.inf, 0, 0, 0.0
    for batch in batches:
        records = np.empty(len(batch.lines), _READ)
        records["time"], records["size"], records["line"] = batch.times_s, batch.sizes, batch.lines
        records["object"] = objects.places(batch.objects)
        sorter.add(records)
        highest_s = np.maximum.accumulate(np.r_[latest_s, batch.times_s])
        latest_s, behind_s = highest_s[-1], highest_s[1:] - batch.times_s
        if behind_s.any():
            first_late_line = first_late_line or int(batch.lines[behind_s > 0][0])
            late += int(np.count_nonzero(behind_s))
            most_late_s = max(most_late_s, behind_s.max())
    if late:
        report.remark(
            f"sorted {late:,} that were out of order, by up to {format_duration(most_late_s)} "
            f"(first at {report.unit} {first_late_line})"
        )
    return sorter.finish(), objects.names()


def _of_known_size(
    records: RecordFile, sizes: NDArray[np.int64], report: ReadReport
) -> Iterator[Records]:
    for block in records.blocks():
        unknown = sizes[block["object"]] == 0
        if unknown.any():
            lines = block["line"][unknown]
            report.skip(Skip.UNKNOWN_SIZE, int(lines.min()), count=len(lines))
            block = block[~unknown]
        yield block


class _Timeline:
    """Counts time from the first request, and notes the longest silence, often a wrong clock."""

    def __init__(self) -> None:
        self._start_s: float | None = None
        self.now_s = 0.0
        self._silence_s, self._silence_ends_at_line = 0.0, 0

    def advance(self, block: Records) -> NDArray[np.float64]:
        if self._start_s is None:
            self._start_s = float(block["time"][0])
        times_s: NDArray[np.float64] = block["time"] - self._start_s
        if self._start_s > _EPOCH_LIKE_S:
            times_s = np.round(times_s, 6)
        gaps_s = np.diff(times_s, prepend=self.now_s)
        if gaps_s.max() > self._silence_s:
            self._silence_s = float(gaps_s.max())
            self._silence_ends_at_line = int(block["line"][gaps_s.argmax()])
        self.now_s = float(times_s[-1])
        return times_s

    def remark_on(self, report: ReadReport) -> None:
        if self.now_s == 0:
            report.remark("every request has the same time; is the time column the right one?")
        elif self._silence_s > _SUSPECT_SILENCE_SHARE * self.now_s:
            report.remark(
                f"nearly all its time is one silence of {format_duration(self._silence_s)}, "
                f"which ends at {report.unit} {self._silence_ends_at_line}; is a time wrong there?"
            )


def _names(objects: Sequence[Name], report: ReadReport) -> list[str]:
    """A path needs its host only where the trace has more than one."""
    hosts = {each[0] for each in objects if isinstance(each, tuple)}
    hostless = bool(hosts) and any(isinstance(each, str) and each[0] == "/" for each in objects)
    prefixes = dict.fromkeys(hosts, "")
    if len(hosts) + hostless > 1:
        report.remark(f"the same path on another host is another object ({len(hosts):,} hosts)")
        prefixes = {host: f"http://{host}" for host in hosts}
    names = [prefixes[each[0]] + each[1] if isinstance(each, tuple) else each for each in objects]
    # JSON can spell half a character, which nothing downstream could encode.
    return [n if n.isascii() else n.encode(errors="backslashreplace").decode() for n in names]
