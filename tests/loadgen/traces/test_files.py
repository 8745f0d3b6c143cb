import gzip
import io
import itertools
import pickle
import random
import tarfile
import zipfile

import pytest

from flashemu.parsing.errors import InputError
from loadgen import read_trace
from loadgen.traces.options import TraceOptions
from loadgen.traces.pipeline import objects
from loadgen.traces.text import source
from tests.loadgen.traces.samples import REQUESTS, combined, read, requests_of


def log(requests):
    return "".join(f"{combined(*request)}\n" for request in requests).encode()


# The first two files end and begin in the same second.
ROTATED = {
    "access.log.10.gz": gzip.compress(log(REQUESTS[:2])),
    "access.log.2": log(REQUESTS[2:4]),
    "access.log.1": log(REQUESTS[4:]),
    "access.log": b"",
}
STRAYS = {
    "error.log": b"2024/01/12 23:59:00 [error] 7#7: *1 open() failed, client: 192.0.2.1\n" * 3,
    "a.pid": b"4242\n",
    ".access.log.swp": log([(9, "/hidden", 1)]),
}


def saved(folder, files):
    for name, data in files.items():
        (folder / name).write_bytes(data)
    return [folder / name for name in files]


def zipped(files):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in reversed(files.items()):
            archive.writestr(f"logs/{name}", content)
    return data.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(f"./{name}")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return data.getvalue()


def test_files_give_the_same_trace_in_any_order(tmp_path):
    for order in itertools.permutations(saved(tmp_path, ROTATED)):
        trace = read_trace(order)
        assert requests_of(trace) == REQUESTS
        assert trace.report.remarks == []


@pytest.mark.parametrize("pattern", ["", "*.log*", "**/[ae]*"])
def test_a_folder_or_glob_gives_its_logs_and_names_what_it_passed_over(tmp_path, pattern):
    saved(tmp_path, ROTATED | STRAYS)
    trace = read_trace(tmp_path / pattern)
    assert requests_of(trace) == REQUESTS
    assert any("not read" in text and "error.log" in text for text in trace.report.warnings)


@pytest.mark.parametrize(
    "pack",
    [
        zipped,
        tarred,
        lambda files: gzip.compress(tarred(files)),
        lambda files: tarred({"inner.zip": zipped(files)}),
    ],
)
def test_an_archive_is_read_as_a_folder(tmp_path, pack):
    assert requests_of(read(tmp_path, pack(ROTATED | STRAYS))) == REQUESTS


def test_an_archive_may_hold_a_list_of_ids(tmp_path):
    trace = read(tmp_path, zipped({"part-10": b"8\n", "part-9": b"7\n8\n"}))
    assert requests_of(trace) == [(0, "7", 1), (1, "8", 1), (2, "8", 1)]


@pytest.mark.parametrize("pack", [zipped, tarred, lambda files: gzip.compress(tarred(files))])
def test_a_damaged_archive_never_gives_a_traceback(tmp_path, pack):
    whole, draw = pack(ROTATED), random.Random(1)
    refused = 0
    for _ in range(60):
        data = bytearray(whole[: draw.choice([len(whole), draw.randrange(len(whole))]) + 1])
        data[draw.randrange(min(len(data), 2000))] ^= 1 << draw.randrange(8)
        try:
            read(tmp_path, bytes(data))
        except InputError:
            refused += 1
    assert refused > 10


def test_a_file_counts_once_however_it_is_named_and_a_copy_is_pointed_out(tmp_path):
    (path,) = saved(tmp_path, {"access.log": log(REQUESTS)})
    (tmp_path / "link").symlink_to(path)
    assert requests_of(read_trace([path, tmp_path, path])) == REQUESTS
    saved(tmp_path, {"access.log.gz": gzip.compress(log(REQUESTS))})
    assert "if it is a copy" in read_trace(tmp_path).report.warnings[0]


def test_logs_of_different_names_and_no_host_are_not_merged_in_silence(tmp_path):
    saved(tmp_path, {"shop.log": log(REQUESTS[:3]), "blog.log": log(REQUESTS[3:])})
    assert "read as one site" in read_trace(tmp_path).report.warnings[0]


def test_a_skipped_line_is_placed_in_its_file(tmp_path):
    saved(tmp_path, {"a.1": log(REQUESTS), "a": log(REQUESTS[:1]) + b"junk\n"})
    report = read_trace(tmp_path).report
    assert f"line 2 of {tmp_path / 'a'}" in "".join(report.notes())
    assert report.summary()["skipped"]["malformed"]["first_line"] == 2


def test_the_order_of_day_and_month_holds_across_files(tmp_path):
    for name, day in (("a", "01/02/2024"), ("b", "02/02/2024")):
        saved(tmp_path, {name: f"time,key,size\n{day} 10:00:00,/,5\n".encode()})
    with pytest.raises(InputError, match="--date-order"):
        read_trace([tmp_path / "a", tmp_path / "b"])
    with pytest.raises(InputError, match="--date-order"):
        read_trace(tmp_path)
    assert read_trace(tmp_path, TraceOptions(date_order="dmy")).report.span_s == 86_400


@pytest.mark.parametrize(
    ("files", "names", "cause"),
    [
        ({}, [""], "it holds no file"),
        ({}, ["*.log"], "no file matches it"),
        (STRAYS, ["*.log"], "error.log: line 1"),
        (ROTATED | STRAYS, ["access.log.1", "error.log"], "error.log: line 1"),
        (ROTATED | STRAYS, ["access.log.1", "a.pid"], "cannot be one trace"),
        (ROTATED, ["access.log.1", "gone"], "gone: cannot read it"),
        ({"a.xlsx": b"PK\3\4" + bytes(9)}, ["a.xlsx"], "cannot be opened"),
    ],
)
def test_what_was_named_and_cannot_be_read_is_refused(tmp_path, files, names, cause):
    saved(tmp_path, files)
    with pytest.raises(InputError, match=cause):
        read_trace([tmp_path / name for name in names])


def test_names_that_move_to_disk_give_the_same_trace(tmp_path, monkeypatch):
    draw = random.Random(2)
    text = "time,host,url,size\n" + "".join(
        f"{draw.randrange(900)},{draw.choice('ab-')}.test,/é{draw.randrange(300)},{row + 1}\n"
        for row in range(6000)
    )
    expected = read(tmp_path, text)
    monkeypatch.setattr(objects, "_MOST_NAMES_IN_MEMORY", 100)
    monkeypatch.setattr(source, "CHUNK_BYTES", 4096)
    trace = read(tmp_path, text)
    assert not isinstance(trace.names, list)
    assert requests_of(trace) == requests_of(expected)
    assert pickle.loads(pickle.dumps(trace.names)) == expected.names


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (log((t, f"/a?t={t}", 5) for t in range(4)), {}, "--drop-query"),
        (log(REQUESTS[:2]), {}, "too short"),
        (log(REQUESTS[:2]), {"format": "ids"}, "whole lines"),
        ("time,id,size\n1,f3a,5\n2,9bc,5\n", {}, "may name the request"),
        ("time,url,weight\n1,/a,5\n2,/a,5\n", {}, "no column has a known title"),
    ],
)
def test_a_result_with_no_repeat_or_no_size_names_the_likely_cause(tmp_path, text, options, cause):
    assert cause in "".join(read(tmp_path, text, **options).report.warnings)
