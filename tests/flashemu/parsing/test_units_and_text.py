import math

import pytest

from flashemu.parsing.errors import InputError
from flashemu.parsing.textfile import read_text
from flashemu.parsing.units import format_duration, format_size, parse_duration, parse_size


@pytest.mark.parametrize(
    ("text", "size"),
    [("4096", 4096), ("4KiB", 4096), (" 4 k ", 4096), ("1.5GB", 1_500_000_000), ("1e3b", 1000)],
)
def test_sizes_are_read(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90", 90),
        ("50us", 5e-5),
        ("250ms", 0.25),
        ("15m", 900),
        ("3 Days", 259_200),
        ("1y", 31_536e3),
    ],
)
def test_durations_are_read(text, seconds):
    assert parse_duration(text) == pytest.approx(seconds)


@pytest.mark.parametrize("parse", [parse_size, parse_duration])
@pytest.mark.parametrize("text", ["", "-1", "nan", "inf", "1e999", "3 parsecs", "1,5", "٣"])
def test_what_is_no_quantity_is_refused(parse, text):
    with pytest.raises(InputError, match="write it like"):
        parse(text)


def test_quantities_are_written_for_people():
    assert [format_size(size) for size in (0, 1536, 2**41, math.inf)] == [
        *("0 B", "1.5 KiB", "2.0 TiB", "unlimited")
    ]
    assert [format_duration(seconds) for seconds in (0.002, 90, 86_400, 1500 * 31_536e3)] == [
        *("2 ms", "1.5 min", "1 d", "1,500 y")
    ]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_is_read_in_any_usual_encoding(encoding, tmp_path):
    (tmp_path / "text").write_bytes("café\r\nnaïve\rend".encode(encoding))
    assert read_text(tmp_path / "text") == "café\nnaïve\nend"


def test_an_unreadable_file_is_named(tmp_path):
    with pytest.raises(InputError, match=f"cannot read {tmp_path}"):
        read_text(tmp_path)
