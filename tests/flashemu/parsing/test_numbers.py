import pytest

from darecache.catalogue_file import read_catalogue
from flashemu.damage_table import read_damage_table
from flashemu.parsing.errors import InputError
from flashemu.parsing.numbers import AmbiguousNumberError, read_cell
from loadgen import read_trace


@pytest.mark.parametrize("delimiter", ",;\t| ")
@pytest.mark.parametrize(
    ("text", "number"),
    [("1,5", 1.5), ("0.500", 0.5), ("1.500,25", 1500.25), ("1 500", 1500), ("1,500.5e1", 15005)],
)
def test_a_number_with_one_reading_is_the_same_under_every_delimiter(text, number, delimiter):
    assert read_cell(text, delimiter) == number


@pytest.mark.parametrize(
    ("text", "delimiter", "number"),
    [("1.500", ",", 1.5), ("1,500", ",", 1500), ("1.500", "\t", 1.5)],
)
def test_the_delimiter_settles_a_number_with_two_readings(text, delimiter, number):
    assert read_cell(text, delimiter) == number


@pytest.mark.parametrize(("text", "delimiter"), [("1.500", ";"), ("1,500", ";"), ("1,500", "\t")])
def test_a_number_that_nothing_settles_is_refused(text, delimiter):
    with pytest.raises(AmbiguousNumberError, match=f"write 1500 or {text}0"):
        read_cell(text, delimiter)


@pytest.mark.parametrize("text", ["", "nan", "inf", "1.2.3", "1,50,0"])
def test_what_is_no_number_is_refused(text):
    with pytest.raises(InputError, match="is not a number"):
        read_cell(text, ",")


@pytest.mark.parametrize("count", ["1.500", "1,500", "1\xa0500", "1'500", "1.500,00"])
def test_traces_curves_and_catalogues_agree_on_a_count(tmp_path, count):
    def saved(text):
        (tmp_path / "table").write_text(text, encoding="utf-8")
        return tmp_path / "table"

    assert read_trace(saved(f"time;key;size\n1;a;{count}\n")).sizes == [1500]
    assert read_catalogue(saved(f"name;rate;size\na;1;{count}\n"), None)[0].sizes_bytes[0] == 1500
    curve = read_damage_table(saved(f"retention;endurance\n1d;9000\n1y;{count}\n"))
    assert curve == read_damage_table(saved("1d,9000\n1y,1500\n"))
