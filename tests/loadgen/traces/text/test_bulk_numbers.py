"""Beyond its first lines, a trace of plain numbers is parsed in bulk. It must read the same."""

import random
import struct

import pytest

from loadgen.traces.pipeline import objects
from loadgen.traces.report import Skip
from loadgen.traces.text import source
from tests.loadgen.traces.samples import START_S, read, requests_of, skips

COUNT = 4000
ODD_ROW = 3500


@pytest.fixture(autouse=True)
def small_chunks_and_crowded_slots(monkeypatch):
    monkeypatch.setattr(source, "CHUNK_BYTES", 2400)
    monkeypatch.setattr(objects, "_SLOT_BITS", 4)


def requests(step_s=1):
    ids = random.Random(1).choices([0, 1, 7, 2**53 + 1, 2**53, 2**64 - 1, *range(90, 150)], k=COUNT)
    return [(row * step_s, str(key), 1 + key % 1000) for row, key in enumerate(ids)]


def lines_of(rows, layout="{} {} {}"):
    return [layout.format(START_S + time_s, key, size) + "\n" for time_s, key, size in rows]


@pytest.mark.parametrize(
    ("header", "layout", "step_s"),
    [
        ("", "{} {} {}", 1),
        ("", "{}\t{}\t{}", 0.25),
        ("size,other,id,time\n", "{2},0.5,{1},{0}", 1),
        ("", "{}000 {} {}", 1),
        ("", "{1}", 1),
    ],
)
def test_every_digit_is_kept(tmp_path, header, layout, step_s):
    rows = requests(step_s)
    trace = read(tmp_path, header + "".join(lines_of(rows, layout)))
    assert requests_of(trace) == [(t, k, 1 if layout == "{1}" else s) for t, k, s in rows]


def test_binary_ids_keep_every_digit(tmp_path):
    rows = requests()
    records = b"".join(struct.pack("<IQIq", t, int(k), s, -1) for t, k, s in rows)
    assert requests_of(read(tmp_path, records)) == rows


@pytest.mark.parametrize("key", ["007", "00", "7.0", "7.5", "+7", "-7", "x", str(2**64 + 7)])
def test_an_id_spelled_another_way_is_another_object(tmp_path, key):
    rows = requests()
    rows[ODD_ROW] = (ODD_ROW, key, 5)
    trace = read(tmp_path, "".join(lines_of(rows)))
    assert requests_of(trace) == rows
    assert len(trace.names) == len({key for _, key, _ in rows})


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (f"{START_S} 7 0", Skip.NO_SIZE),
        (f"{START_S} 7 {2**63 + 5}", Skip.BAD_SIZE),
        (f"{START_S} 7 1.5", Skip.BAD_SIZE),
        (f"{START_S} 7", Skip.FEW_FIELDS),
        (f"{START_S} 7 8 9", Skip.MANY_FIELDS),
        ("12 7 8", Skip.BAD_TIME),
    ],
)
def test_a_faulty_line_is_skipped_by_its_number(tmp_path, line, reason):
    rows = requests()
    lines = lines_of(rows)
    lines.insert(ODD_ROW, f"{line}\n")
    trace = read(tmp_path, "".join(lines))
    assert (requests_of(trace), skips(trace)) == (rows, {reason: (1, ODD_ROW + 1)})
