import json

import pytest

from darecache.catalogue_file import read_catalogue
from darecache.cli import main
from flashemu.parsing.errors import InputError
from tests.support import run_json

ZIPF = ("--zipf", 0.65, "--objects", 200, "--unit-size")
CLEAN = "name,rate,size,delay\n/é,2.5,1024,0.02\n/b,0.25,2048,1.5\n"


@pytest.fixture
def plan(capsys):
    """Runs the command in this process, and gives its figures or else its complaint."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(["plan", *map(str, arguments), "--json"])
        out, err = capsys.readouterr()
        assert stop.value.code == (0 if out else 2)
        return json.loads(out) if out else err

    return run


@pytest.mark.parametrize(
    ("flags", "damage"),
    [
        ((), 82.1066),
        (("--printed-objective",), 84.5583),
        (("--retention-law", "fixed"), 41.0533),
        (("--damage", "poly:0,0,1", "--solver", "cvxpy"), 2497.25),
    ],
)
def test_plan_prints_the_reference_damage(plan, flags, damage):
    figures = plan(*ZIPF, "--miss-target", 0.48, *flags)
    assert figures["damage_per_request"] == pytest.approx(damage, rel=1e-4)
    assert figures["miss_ratio"] == pytest.approx(0.48)


def test_simulate_follows_a_saved_plan(tmp_path):
    path = tmp_path / "plan.json"
    planned = run_json("plan", *ZIPF, "--miss-target", 0.48, "--out", path)
    result = run_json("simulate", *ZIPF, "--requests", 50_000, "--plan", path)
    assert result["miss_ratio"] == pytest.approx(0.48, abs=0.01)
    assert result["damage"] / 50_000 == pytest.approx(planned["damage_per_request"], rel=0.05)


def test_rates_come_from_a_trace(plan, tmp_path):
    (tmp_path / "ids.txt").write_text("1\n2\n" * 50)
    figures = plan("--trace", tmp_path / "ids.txt", "--unit-size", "--miss-target", 0.25)
    assert figures["median_retention_s"] == pytest.approx(6)


def test_a_delay_target_is_met_from_a_catalogue(plan, tmp_path):
    (tmp_path / "objects.csv").write_text(CLEAN, encoding="utf-8")
    figures = plan("--catalogue", tmp_path / "objects.csv", "--delay-target", "50ms")
    assert figures["delay_per_request_s"] == pytest.approx(0.05)


def test_capacity_limits_the_expected_occupancy(plan):
    figures = plan(*ZIPF, "--miss-target", 0.48, "--capacity", 50)
    assert figures["occupancy_bytes"] == pytest.approx(50)


def test_the_eviction_rule_is_set_against_the_optimum(plan):
    figures = plan("--objects", 6, "--mdp-slots", 2)
    assert 0 < figures["eviction_optimal_cost"] <= figures["eviction_rule_cost"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--miss-target", 0.1, "--capacity", 10), "the best is 0.7"),
        (("--lifetime", "5y"), "--capacity"),
        (("--damage", "flat", "--solver", "cvxpy"), "polynomial"),
        (("--miss-price", 5, "--printed-objective"), "miss target"),
        (("--miss-target", 0.5, "--delay-target", 1), "--delay-target"),
        (("--mdp-slots", 20), "at most"),
        (("--catalogue", "objects.csv"), "--zipf does not apply"),
        (("--out", "no/such/folder/plan.json"), "cannot write"),
    ],
)
def test_what_cannot_be_planned_is_refused(plan, flags, cause):
    assert cause in plan(*ZIPF, *flags)


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("cp1252"),
        "Top pages\n\nRate;URL;Size;Delay;\n2,5;/é;1KiB;20ms;\n;;;\n0,25;/b;2048;1,5;\n".encode(),
    ],
)
def test_a_catalogue_reads_as_spreadsheets_save_it(tmp_path, data):
    (tmp_path / "objects.csv").write_bytes(data)
    catalogue, names = read_catalogue(tmp_path / "objects.csv", None)
    assert names == ["/é", "/b"]
    assert catalogue.rates_per_s.tolist() == [2.5, 0.25]
    assert catalogue.sizes_bytes.tolist() == [1024, 2048]
    assert catalogue.delays_s.tolist() == [0.02, 1.5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "needs a header"),
        ("name,rate\n", "no objects"),
        ("name,rate\na,fast\n", "line 2: 'fast' is not a rate"),
        ("name,rate\na,nan\n", "line 2.*out of range"),
        ("name,rate\na,1\na,2\n", "lines 2 and 3"),
        ("name,rate\na,1,5\n", "line 2 has 3 values"),
        ("name,rate\na,1\nb,2\nTotal,3\n", "line 4 is a total"),
        ("name,rate,size_kb\na,1,5\n", "size_kb"),
        ("name;rate;size\na;1.024;1\n", "thousands separator"),
    ],
)
def test_a_faulty_catalogue_is_refused_with_its_place(tmp_path, text, cause):
    (tmp_path / "objects.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_catalogue(tmp_path / "objects.csv", None)
