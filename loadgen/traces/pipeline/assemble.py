"""Puts a trace's requests in time order, and gives each object its key, name and size."""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flashemu.parsing.units import format_duration
from loadgen.traces.pipeline.diagnosis import why_nothing_is_kept, why_nothing_repeats
from loadgen.traces.pipeline.external_sort import ExternalSorter, RecordFile, Records
from loadgen.traces.pipeline.filter import Requests
from loadgen.traces.pipeline.objects import ObjectTable
from loadgen.traces.report import ReadReport, Skip, quoted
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


class Assembler:
    """Takes the requests of one file after another. Lines are numbered on through the files."""

    def __init__(self) -> None:
        self._objects = ObjectTable()
        self._sorter = ExternalSorter(_READ)
        self.count = 0
        self.lines_before = 0

    def add(self, batches: Iterable[Requests], report: ReadReport) -> None:
        """`report` is that of the one file."""
        latest_s, late, first_late_line, most_late_s = -np.inf, 0, 0, 0.0
        for batch in batches:
            records = np.empty(len(batch.lines), _READ)
            records["time"], records["size"] = batch.times_s, batch.sizes
            records["line"] = self.lines_before + batch.lines
            records["object"] = self._objects.places(batch.objects)
            self._sorter.add(records)
            self.count += len(records)
            report.requests += len(records)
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

    def finish(self, most_requests: int | None, report: ReadReport) -> TraceFile:
        """Keys count objects as they first appear in time order, and times count from the first."""
        records = self._sorter.finish()
        sizes = _first_sizes(records, self._objects.close())
        kept, places, timeline = _numbered(records, sizes, most_requests, report)
        if not kept.count:
            raise report.refusal(
                f"it holds no request to keep, read as {report.format}; "
                + why_nothing_is_kept(report)
            )
        report.requests, report.objects, report.span_s = kept.count, len(places), timeline.now_s
        if kept.count == most_requests:
            report.remark(f"only the first {kept.count:,} requests are used")
        if kept.count >= _LEAST_REQUESTS_TO_JUDGE:
            timeline.remark_on(report)
        names, report.hosts, several_hosts = self._objects.names(places)
        if several_hosts and len(report.hosts) == 1:
            report.remark(
                f"some requests name the host {quoted(report.hosts[0])} and others name none, "
                "so they are read as two sites"
            )
        elif several_hosts:
            report.remark(
                f"the same path on another host is another object ({len(report.hosts):,} hosts)"
            )
        if report.objects == kept.count > 1:
            report.warn(f"no object is requested twice: {why_nothing_repeats(names)}")
        # Where the names were too many for a list, so are the sizes.
        sizes = sizes[places]
        by_key = sizes.tolist() if isinstance(names, list) else array("q", sizes.tobytes())
        return TraceFile(names, by_key, report, kept)


def _first_sizes(records: RecordFile, objects: int) -> NDArray[np.int64]:
    sizes = np.zeros(objects, dtype=np.int64)
    for block in records.blocks():
        sized = block.compress((block["size"] > 0) & (sizes[block["object"]] == 0))
        first_seen, rows = np.unique(sized["object"], return_index=True)
        sizes[first_seen] = sized["size"][rows]
    return sizes


def _numbered(
    records: RecordFile, sizes: NDArray[np.int64], most_requests: int | None, report: ReadReport
) -> tuple[RecordFile, NDArray[np.int64], "_Timeline"]:
    """The requests by key, and for each key its object's place in the table."""
    keys, places = np.full(len(sizes), -1, dtype=np.int64), np.empty(len(sizes), dtype=np.int64)
    kept, timeline, count = RecordFile(_KEPT), _Timeline(), 0
    for block in _of_known_size(records, sizes, report):
        block = block[: None if most_requests is None else most_requests - kept.count]
        if not len(block):
            continue
        objects = block["object"]
        new, rows = np.unique(objects[keys[objects] < 0], return_index=True)
        new = places[count : count + len(new)] = new[np.argsort(rows)]
        keys[new] = count + np.arange(len(new))
        count += len(new)
        report.resized += int(((block["size"] > 0) & (block["size"] != sizes[objects])).sum())
        requests = np.empty(len(block), _KEPT)
        requests["time"], requests["key"] = timeline.advance(block), keys[objects]
        kept.append(requests)
    return kept, places[:count], timeline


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
                f"which ends at {report.place(self._silence_ends_at_line)}; is a time wrong there?"
            )
