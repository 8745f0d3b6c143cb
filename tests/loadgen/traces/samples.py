"""One small trace, and the means to spell it in every format."""

import json
from datetime import UTC, datetime

import pytest

from flashemu.parsing.errors import InputError
from loadgen.traces.options import TraceOptions
from loadgen.traces.reader import read_trace
from loadgen.workloads.base import Trace

START_S = 1_705_103_940  # 2024-01-12 23:59:00 UTC, so the trace passes midnight
REQUESTS = [
    (0, "/a.png", 1234),
    (5, "/café", 56_789),
    (5, "/a.png", 1234),
    (70, "/b?x=1", 1000),
    (4000, "/two words", 2_500_000),
    (50_000, "/café", 56_789),
]


def moment(time_s, spelling):
    return datetime.fromtimestamp(START_S + time_s, UTC).strftime(spelling)


def spell(row, header=None):
    lines = [row(time_s, key, size) for time_s, key, size in REQUESTS]
    return "".join(f"{line}\n" for line in ([header] if header else []) + lines)


def common(time_s, key, size, status=200, method="GET"):
    when = moment(time_s, "%d/%b/%Y:%H:%M:%S +0000")
    return f'192.0.2.1 - - [{when}] "{method} {key} HTTP/1.1" {status} {size}'


def combined(*request, **answer):
    return common(*request, **answer) + ' "-" "Mozilla/5.0 (X11; Linux, like Gecko)"'


def table(delimiter=",", header=("time", "key", "size"), time=lambda t: START_S + t, size=str):
    return spell(
        lambda t, k, s: delimiter.join(map(str, (time(t), k, size(s)))), delimiter.join(header)
    )


def json_lines(members):
    return spell(lambda t, k, s: json.dumps(members(t, k, s), ensure_ascii=False))


def requests_of(workload):
    trace = Trace.of(workload)
    pairs = zip(trace.times_s.tolist(), trace.keys.tolist(), strict=True)
    return [(time_s, trace.names[key], trace.sizes[key]) for time_s, key in pairs]


def read(folder, content, **options):
    path = folder / "trace"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_trace(path, TraceOptions(**options))


def skips(trace):
    return {reason: (each.count, each.first_line) for reason, each in trace.report.skipped.items()}


def refusal(folder, content, **options):
    with pytest.raises(InputError) as caught:
        read(folder, content, **options)
    assert str(caught.value).startswith(str(folder / "trace"))
    return str(caught.value)
