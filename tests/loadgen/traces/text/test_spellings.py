import bz2
import gzip
import lzma
import random
from datetime import datetime, timedelta, timezone

import pytest
import zstandard

from flashemu.parsing.errors import InputError
from loadgen.traces.options import DateOrder, TimeUnit
from loadgen.traces.report import MAX_LINE_CHARACTERS, Skip
from loadgen.traces.text import source
from tests.loadgen.traces.formats.test_formats import FORMATS
from tests.loadgen.traces.samples import (
    REQUESTS,
    START_S,
    combined,
    moment,
    read,
    refusal,
    requests_of,
    skips,
    spell,
    table,
)

COMPRESSORS = [gzip.compress, bz2.compress, lzma.compress, zstandard.compress]


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_compressed_streams_are_read_one_after_another(tmp_path, compress):
    data = spell(combined).encode()
    assert requests_of(read(tmp_path, compress(data[:100]) + compress(data[100:]))) == REQUESTS
    assert requests_of(read(tmp_path, gzip.compress(compress(data)))) == REQUESTS
    assert "damaged" in refusal(tmp_path, compress(data) + bytes(range(1, 256)))


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_a_cut_archive_gives_its_whole_lines_and_says_so(tmp_path, compress):
    ids = [str(10**14 + n * 7919**3 % 10**14) for n in range(70_000)]
    packed = compress("\n".join(ids).encode())
    trace = read(tmp_path, packed[:-200])
    assert len(ids) / 2 < len(trace.names) < len(ids)
    assert trace.names == ids[: len(trace.names)]
    assert "cut short" in "".join(trace.report.remarks)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends_survive_any_chunking(tmp_path, monkeypatch, encoding, line_end):
    monkeypatch.setattr(source, "CHUNK_BYTES", 23)
    trace = read(tmp_path, table().replace("\n", line_end).encode(encoding))
    assert requests_of(trace) == REQUESTS
    assert trace.report.lines == 1 + len(REQUESTS)


def test_another_code_page_can_be_named(tmp_path):
    data = "/表\n/能\n/表\n".encode("shift_jis")
    assert read(tmp_path, data, encoding="shift_jis").names == ["/表", "/能"]
    assert "Windows-1252" in "".join(read(tmp_path, data).report.remarks)
    assert "line 2 is not utf-8" in refusal(tmp_path, b"a\n\xff\n", encoding="utf-8")
    assert "not a text encoding" in refusal(tmp_path, data, encoding="zip")


def in_zone(time_s):
    zone = timezone(timedelta(hours=-5 if time_s < 60 else 5.5))
    return datetime.fromtimestamp(START_S + time_s, zone)


TIMES = {
    "milliseconds": lambda t: (START_S + t) * 1000 + 123,
    "microseconds": lambda t: (START_S + t) * 10**6 + 123_456,
    "nanoseconds": lambda t: (START_S + t) * 10**9,
    "mixed units": lambda t: (START_S + t) * (1000 if t > 4000 else 1),
    "decimal comma": lambda t: f"{START_S + t},5",
    "grouped": lambda t: f"{START_S + t:,}",
    "grouped from zero": lambda t: f"{t:,}".replace(",", "."),
    "ISO with a zone change": lambda t: in_zone(t).isoformat(),
    "log with a zone change": lambda t: in_zone(t).strftime("[%d/%b/%Y:%H:%M:%S %z]"),
    "named zones": lambda t: (
        moment(t + 3600, "%F %T CET") if t < 60 else moment(t + 7200, "%F %T CEST")
    ),
    **{
        spelling: lambda t, spelling=spelling: moment(t, spelling)
        for spelling in (
            "%Y-%m-%dT%H:%M:%SZ",
            "%Y-%m-%d %H:%M:%S,250",
            "%Y-%m-%d %H:%M:%S +0000 UTC",
            "%Y/%m/%d %H:%M:%S",
            "%Y%m%d%H%M%S",
            "%d/%m/%Y %H:%M:%S",
            "%m/%d/%y %I:%M:%S %p",
            "%d-%b-%Y %H:%M:%S",
            "%a, %d %b %Y %H:%M:%S GMT",
            "%a %b %d %H:%M:%S UTC %Y",
            "%B %d, %Y @ %H:%M:%S.000",
        )
    },
}


@pytest.mark.parametrize("name", TIMES)
def test_every_spelling_of_time_gives_the_same_requests(tmp_path, name):
    assert requests_of(read(tmp_path, table(";", time=TIMES[name]))) == REQUESTS


def test_a_unit_of_time_comes_from_the_title_or_the_flag(tmp_path):
    titled = table(header=("time_us", "key", "size"), time=lambda t: t * 10**6)
    assert requests_of(read(tmp_path, titled)) == REQUESTS
    bare = table(time=lambda t: t * 1000)
    assert requests_of(read(tmp_path, bare, time_unit=TimeUnit.MILLISECONDS)) == REQUESTS
    assert "--time-unit" in refusal(tmp_path, table(header=("time_ms", "key", "size")))
    assert "does not apply" in refusal(tmp_path, spell(combined), time_unit=TimeUnit.SECONDS)


def test_spreadsheet_dates_are_not_taken_for_seconds(tmp_path):
    text = table(time=lambda t: 45_303.9993 + t / 86_400)
    assert "--time-unit d or s" in refusal(tmp_path, text)
    times_s = [t for t, _, _ in requests_of(read(tmp_path, text, time_unit=TimeUnit.DAYS))]
    assert times_s == pytest.approx([t for t, _, _ in REQUESTS], abs=1e-4)
    assert "rounded by a spreadsheet" in refusal(tmp_path, table(time=lambda t: "1.7051E+09"))


def test_day_and_month_are_asked_for_only_when_it_matters(tmp_path):
    one_day = "time,key\n01/02/2024 10:00:00,a\n01/02/2024 10:00:07,b\n"
    assert read(tmp_path, one_day).report.span_s == 7
    two_days = one_day + "01/03/2024 10:00:00,c\n"
    assert "line 4: the date 01/03/2024 is ambiguous" in refusal(tmp_path, two_days)
    assert read(tmp_path, two_days, date_order=DateOrder.MDY).report.span_s == 86_400
    assert read(tmp_path, two_days, date_order=DateOrder.DMY).report.span_s == 29 * 86_400


def test_a_later_batch_can_settle_day_and_month(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "CHUNK_BYTES", 4096)
    text = "time,key\n" + "02/12/2024 23:59:59,a\n" * 3000 + "02/13/2024 00:00:01,b\n"
    assert read(tmp_path, text).report.span_s == 2


def test_times_of_day_cannot_pass_midnight_without_a_date(tmp_path):
    assert read(tmp_path, "time,key\n9:00:00,a\n10:00:01,b\n").report.span_s == 3601
    assert "line 5" in refusal(tmp_path, table(time=lambda t: moment(t, "%T")))


@pytest.mark.parametrize(
    ("title", "size"),
    [
        ("size", "{:.1f}".format),
        ("size", "{:.3f}".format),
        ("size", "{:,}".format),
        ("size", lambda s: f"{s:,}".replace(",", ".")),
        ("size", lambda s: f"{s:,}".replace(",", "\N{NARROW NO-BREAK SPACE}") + ",00"),
        ("size", "{:E}".format),
        ("size", "{} bytes".format),
        ("size", lambda s: f"{s / 1000} kB"),
        ("Size (KiB)", lambda s: str(s / 1024).replace(".", ",")),
        ("size_kb", lambda s: s / 1000),
    ],
)
def test_every_spelling_of_size_gives_the_same_requests(tmp_path, title, size):
    assert requests_of(read(tmp_path, table(";", ("time", "key", title), size=size))) == REQUESTS


def test_quoted_cells_may_hold_delimiters_quotes_and_line_ends(tmp_path):
    text = (
        'time,url,note,size\n1,"/a,b","one\ntwo",5\n2,"/c""d",x,6\n3,"/e\\"f",x,7\n'
        '4,/g,"stray,8\n5,/h,stray",9\n'
    )
    trace = read(tmp_path, text)
    assert trace.names == ["/a,b", '/c"d', '/e"f', "/g", "/h"]
    assert trace.sizes == [5, 6, 7, 8, 9]


def test_ragged_rows_are_counted_and_never_shifted(tmp_path):
    text = table() + "1705200000,/a,1,2\n1705200000,/a\n,,\ntime,key,size\nsoon,/a,1\n"
    text += "1705200000,/a,big\n1705200000,,1\n0,/a,1\n" + table().partition("\n")[2]
    assert skips(read(tmp_path, text)) == {
        Skip.HEADING: (2, 1),
        Skip.MANY_FIELDS: (1, 8),
        Skip.FEW_FIELDS: (1, 9),
        Skip.EMPTY: (1, 10),
        Skip.BAD_TIME: (2, 12),
        Skip.BAD_SIZE: (1, 13),
        Skip.NO_KEY: (1, 14),
    }


def test_an_endless_line_and_a_run_of_zeros_lose_no_other_line(tmp_path):
    first, rest = spell(combined).split("\n", 1)
    text = "\0" * 600_000 + first + "\n" + "x" * (9 * MAX_LINE_CHARACTERS) + "\n" + rest
    trace = read(tmp_path, text)
    assert requests_of(trace) == REQUESTS
    assert skips(trace) == {Skip.TOO_LONG: (1, 2)}


def test_a_damaged_file_is_refused_or_fully_accounted_for(tmp_path):
    draw = random.Random(5)
    splinters = [
        b"",
        b"\n",
        b'"',
        b",",
        b" ",
        b"\t",
        b"\0",
        b"\xff",
        b"#",
        b"9" * 30,
        b"[",
        b":",
        b".",
    ]
    outcomes = set()
    for text in [*FORMATS.values(), "1\n2\n1\n"] * 12:
        data = bytearray(text.encode())
        for _ in range(draw.randint(1, 8)):
            start = draw.randrange(len(data) + 1)
            data[start : start + draw.choice((0, 1, 1, 9))] = draw.choice(splinters)
        try:
            trace = read(tmp_path, bytes(data))
        except InputError:
            outcomes.add("refused")
            continue
        outcomes.add("read")
        skipped = sum(count for count, _ in skips(trace).values())
        assert trace.report.lines == len(requests_of(trace)) + skipped, data
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize("spelling", ["%S +0130", "%S.250"])
def test_later_batches_of_log_times_read_as_the_first_does(tmp_path, monkeypatch, spelling):
    monkeypatch.setattr(source, "CHUNK_BYTES", 2048)
    times_s = range(0, 2600 * 37, 37)
    stamps = [moment(time_s, f"%d/%b/%Y:%H:%M:{spelling}") for time_s in times_s]
    stamps[2500] = stamps[2500][:18] + "7x" + stamps[2500][20:]
    trace = read(tmp_path, "time,key\n" + "".join(f"{stamp},a\n" for stamp in stamps))
    assert [each[0] for each in requests_of(trace)] == [*times_s[:2500], *times_s[2501:]]
