"""libCacheSim's oracleGeneral format: 24-byte records, and no header."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from loadgen.traces.pipeline.filter import Requests
from loadgen.traces.report import ReadReport, Skip
from loadgen.traces.text.source import Source

_RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])
# No text reads as an index this small, not even in UTF-32.
_MOST_REQUESTS = 2**35


def _records(data: bytes) -> NDArray[np.void]:
    return np.frombuffer(data, _RECORD, len(data) // _RECORD.itemsize)


def _are_plausible(records: NDArray[np.void]) -> NDArray[np.bool_]:
    onward = records["next"]
    never = np.isin(onward, (-1, -2, np.iinfo(np.int64).max))
    return np.asarray(never | ((onward >= 0) & (onward < _MOST_REQUESTS)))


def is_oracle_general(head: bytes) -> bool:
    records = _records(head)
    records = records[records["size"] > 0]
    return bool(len(records) and _are_plausible(records).mean() > 0.9)


def read_oracle_general(source: Source, report: ReadReport) -> Iterator[Requests]:
    report.format, report.unit = "oracleGeneral", "record"
    rest = b""
    for chunk in source.chunks:
        data = rest + chunk
        records = _records(data)
        rest = data[records.nbytes :]
        numbers = report.lines + 1 + np.arange(len(records))
        report.lines += len(records)
        plausible, sized = _are_plausible(records), records["size"] > 0
        for reason, faulty in ((Skip.MALFORMED, ~plausible), (Skip.NO_SIZE, plausible & ~sized)):
            if faulty.any():
                report.skip(reason, int(numbers[faulty][0]), count=int(faulty.sum()))
        kept = records.compress(plausible & sized)
        yield Requests(
            numbers[plausible & sized],
            kept["time"].astype(np.float64),
            kept["id"].astype(np.uint64),
            kept["size"].astype(np.int64),
        )
    if rest:
        report.lines += 1
        report.skip(Skip.CUT, report.lines)
