import gzip
import lzma
import random
import tracemalloc

import numpy as np
import pytest

from loadgen.traces.pipeline import external_sort
from loadgen.traces.pipeline.external_sort import ExternalSorter
from loadgen.traces.report import Skip
from tests.loadgen.traces.samples import (
    REQUESTS,
    combined,
    common,
    read,
    refusal,
    requests_of,
    skips,
    spell,
    table,
)


def log(*lines):
    return "".join(f"{line}\n" for line in lines)


def test_only_gets_answered_200_with_a_size_are_kept(tmp_path):
    junk = combined(0, "/a", 5, status=400)
    trace = read(
        tmp_path,
        log(
            combined(0, "/a", 10),
            combined(1, "/a", 10, method="HEAD"),
            combined(2, "/a", 10, status=404),
            combined(3, "/a", "-"),
            combined(4, "/a", 0),
            junk.replace("GET /a HTTP/1.1", "-"),
            junk.replace("GET /a HTTP/1.1", r"\x16\x03\x01 \x02"),
            junk.replace("GET /a HTTP/1.1", ""),
            "logrotate was here",
            combined(5, "/b", 20),
        ),
    )
    assert requests_of(trace) == [(0, "/a", 10), (5, "/b", 20)]
    assert skips(trace) == {
        Skip.METHOD: (1, 2),
        Skip.STATUS: (1, 3),
        Skip.NO_SIZE: (2, 4),
        Skip.JUNK_REQUEST: (3, 6),
        Skip.MALFORMED: (1, 9),
    }
    assert "skipped 3: junk request line (first at line 6: '-')" in "".join(trace.report.notes())


@pytest.mark.parametrize("path", [r"/a\"b", r"/a\" 200 7 \"b", r"/a\x22b", '/a"b', r"/a\\", "/[1]"])
def test_quotes_in_a_path_do_not_move_the_fields(tmp_path, path):
    assert requests_of(read(tmp_path, log(combined(0, path, 10)))) == [(0, path, 10)]


@pytest.mark.parametrize(
    ("request_line", "name"),
    [("GET /a", "/a"), ("GET  /a b  HTTP/1.0 ", "/a b"), ("GET a HTTP/1.0", "a")],
)
def test_request_lines_of_old_clients_are_read(tmp_path, request_line, name):
    line = common(0, "/", 5).replace("GET / HTTP/1.1", request_line)
    assert read(tmp_path, log(line)).names == [name]


def test_a_line_that_broke_into_another_is_not_one_request(tmp_path):
    fused = combined(1, "/lost", 5).partition(" HTTP")[0] + combined(2, "/b", 6)
    assert "/lost" not in "".join(read(tmp_path, spell(combined) + log(fused)).names)


def test_a_line_cut_inside_its_size_is_not_believed(tmp_path):
    trace = read(tmp_path, spell(combined) + common(60_000, "/new", 12))
    assert requests_of(trace) == REQUESTS
    assert skips(trace) == {Skip.CUT: (1, 7)}


@pytest.mark.parametrize("text", [spell(combined), spell(common), table()])
def test_a_whole_last_line_needs_no_line_end(tmp_path, text):
    assert requests_of(read(tmp_path, text.rstrip())) == REQUESTS


def test_an_object_has_the_size_of_its_earliest_request(tmp_path):
    trace = read(tmp_path, log(common(9, "/a", 1), common(3, "/b", 2), common(3, "/a", 3)))
    assert requests_of(trace) == [(0, "/b", 2), (0, "/a", 3), (6, "/a", 3)]
    assert trace.names == ["/b", "/a"]
    assert "sorted 2 that were out of order, by up to 6 s (first at line 2)" in trace.report.remarks


def test_304_and_206_can_be_kept_for_objects_of_known_size(tmp_path):
    text = log(
        common(0, "/a", "-", status=304),
        common(1, "/a", 100),
        common(2, "/a", 7, status=206),
        common(3, "/b", 7, status=206),
    )
    trace = read(tmp_path, text, keep_statuses=frozenset({206, 304}))
    assert requests_of(trace) == [(0, "/a", 100), (1, "/a", 100), (2, "/a", 100)]
    assert skips(trace) == {Skip.UNKNOWN_SIZE: (1, 4)}
    assert read(tmp_path, text, keep_statuses=frozenset({304})).report.requests == 2
    assert "no statuses" in refusal(tmp_path, table(), keep_statuses=frozenset({304}))


def test_the_query_can_be_dropped(tmp_path):
    text = log(common(0, "/a?v=1", 5), common(1, "/a?v=2", 6))
    assert read(tmp_path, text).names == ["/a?v=1", "/a?v=2"]
    assert requests_of(read(tmp_path, text, drop_query=True)) == [(0, "/a", 5), (1, "/a", 5)]


def test_the_same_path_on_two_hosts_is_two_objects(tmp_path):
    text = log(
        *(f"{host} {common(0, '/', 5)}" for host in ("a.test:80", "b.test:80", "A.test:443"))
    )
    assert read(tmp_path, text).names == ["http://a.test/", "http://b.test/"]


def test_a_trace_is_cut_short_after_sorting(tmp_path):
    trace = read(tmp_path, "9 a 1\n1 b 2\n5 c 3\n", most_requests=2)
    assert requests_of(trace) == [(0, "b", 2), (4, "c", 3)]
    assert trace.names == ["b", "c"]


def test_a_wrong_clock_is_pointed_out(tmp_path):
    text = log(*(common(second, "/a", 5) for second in range(60)), common(-(10**9), "/a", 5))
    assert "one silence of 31.7 y" in "".join(read(tmp_path, text).report.remarks)


@pytest.mark.parametrize("seed", range(20))
def test_the_external_sort_is_exactly_a_stable_sort(monkeypatch, seed):
    draw = random.Random(seed)
    monkeypatch.setattr(external_sort, "BATCH_REQUESTS", draw.randint(1, 9))
    slope, jitter = draw.choice((-1, 0, 0.1, 1)), draw.choice((1, 5, 50))
    rows = [(int(slope * row) + draw.randrange(jitter), row) for row in range(300)]
    records = np.array(rows, [("time", "f8"), ("row", "i8")])
    sorter = ExternalSorter(records.dtype, run_records=draw.randint(1, 40))
    for part in np.array_split(records, 70):
        sorter.add(part)
    assert np.concatenate(list(sorter.finish().blocks())).tolist() == sorted(rows)


def test_memory_does_not_grow_with_the_length_of_a_trace(tmp_path):
    def peak_bytes(requests):
        records = np.zeros(requests, [("t", "<u4"), ("id", "<u8"), ("size", "<u4"), ("n", "<i8")])
        records["t"], records["size"] = np.arange(requests)[::-1], 1
        data = records.tobytes()
        tracemalloc.start()
        trace = read(tmp_path, data)
        assert sum(len(batch.keys) for batch in trace.batches()) == requests
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(1_600_000) < 1.1 * peak_bytes(600_000)


@pytest.mark.parametrize("compress", [gzip.compress, lzma.compress])
@pytest.mark.parametrize("text", [spell(combined), "1 7 100\n2 8 100\n", "7\n8\n" * 9])
def test_plain_and_compressed_files_joined_are_refused_with_the_remedy(tmp_path, compress, text):
    plain = text.encode()
    assert "zcat -f" in refusal(tmp_path, plain + compress(plain))
    assert "zcat -f" in refusal(tmp_path, compress(plain) + plain)


def test_sites_stay_apart_when_clients_are_logged_by_name(tmp_path):
    line = combined(0, "/a", 5).replace("192.0.2.1", "dsl-7.example.net")
    trace = read(tmp_path, log(f"a.example:80 {line}", f"b.example:80 {line}"))
    assert trace.names == ["http://a.example/a", "http://b.example/a"]


def test_a_hidden_client_is_not_a_site(tmp_path):
    line = combined(0, "/a", 5)
    assert read(tmp_path, log(f"unknown {line}", f"192.0.2.9 {line}")).names == ["/a"]


def test_methods_and_statuses_are_found_under_unusual_titles(tmp_path):
    text = log(
        "time,url,Bytes Transferred,Origin Result,Response Status Code,Methode,request_query",
        "0,/a,10,304,200,GET,v=1",
        "1,/b,10,200,404,GET,",
        "2,/c,10,200,200,POST,",
    )
    assert requests_of(read(tmp_path, text)) == [(0, "/a?v=1", 10)]


def test_a_time_that_no_clock_shows_is_unreadable(tmp_path):
    trace = read(tmp_path, log("0 a 1", "1 a 1", "2 a 1", "1e308 a 1", "3 a 1", "-1e308 a 1"))
    assert (trace.report.span_s, skips(trace)) == (3, {Skip.BAD_TIME: (2, 4)})
