import pytest

from flashemu.parsing.errors import InputError
from loadgen.csvfile import csv_file, escape_formula


@pytest.mark.parametrize("text", ["/a?b=1", "-123", "-dQw4_w9", "+4912", "@name", "a=b", "007"])
def test_ordinary_ids_are_left_as_they_are(text):
    assert escape_formula(text) == text


@pytest.mark.parametrize("text", ["=A1", "-2+3", "@SUM(1)", "+cmd|x!A0", "\t=1"])
def test_formulas_become_text(text):
    assert escape_formula(text) == "'" + text


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), csv_file(path, ["a"]):
        raise KeyboardInterrupt
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("out.csv", "old")]


def test_an_unwritable_place_is_named(tmp_path):
    with pytest.raises(InputError, match=r"cannot write .*nowhere"):
        csv_file(tmp_path / "nowhere" / "out.csv", ["a"]).__enter__()
