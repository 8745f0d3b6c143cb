import json
import math
import shlex
import subprocess
import urllib.request

import pytest

from darecache.comparison.sweep import Sweep
from flashemu.parsing.units import format_size
from loadgen.traces.writer import save_trace
from loadgen.workloads.sizes import SizeLaw, draw_sizes
from loadgen.workloads.zipf import ZipfWorkload
from tests.support import DARECACHE, assert_refused, free_port, run_cli, run_json, running


@pytest.fixture
def trace(tmp_path):
    path = tmp_path / "<b>$x$.csv"
    sizes = draw_sizes(SizeLaw.LOGNORMAL, 4096, 100, 0)
    save_trace(ZipfWorkload(0.9, 100, 2500, size_bytes=sizes), path)
    return path


def test_the_chosen_point_is_fairly_rated_and_can_be_simulated_and_served(tmp_path, trace):
    found = run_json("compare", "--trace", trace, "--miss-target", 0.4, cwd=tmp_path)
    table, chosen = found["table"], found["chosen"]
    assert set(found["policies"]) == {"dare-auto", "dare-delta", "lru", "fifo", "random", "s3fifo"}
    assert 0.38 < chosen["miss_ratio"] <= 0.4
    assert found["gain"] == pytest.approx(
        table["tuned baseline"]["damage"] / table["dare-auto"]["damage"]
    )
    runs = [run for curve in found["policies"].values() for run in curve]
    for point in found["bound"]:
        under = [run["damage"] for run in runs if run["miss_ratio"] <= point["miss_ratio"]]
        assert min(under, default=math.inf) >= point["damage"]

    page = (tmp_path / found["report"]).read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == page.count("src=") == 3
    assert "&lt;b&gt;" in page
    assert "flatters short retentions" in page
    assert "<b>" not in page

    serve = shlex.split(found["serve_command"])[1:]
    cache_flags = serve[serve.index("--policy") : serve.index("--flash")]
    again = run_json("simulate", "--trace", trace, *cache_flags)
    assert again["miss_ratio"] == chosen["miss_ratio"]
    assert again["damage"] == pytest.approx(chosen["damage"])
    assert again["projected_life_s"] == pytest.approx(chosen["projected_life_s"])

    admin = free_port()
    listeners = ["--listen", "127.0.0.1:0", "--admin", f"127.0.0.1:{admin}", "--json"]
    serve[serve.index("--origin") + 1] = f"http://127.0.0.1:{free_port()}"
    command = [*DARECACHE, *serve, *listeners]
    with running(command, admin, cwd=tmp_path, stdout=subprocess.PIPE) as proxy:
        assert json.loads(proxy.stdout.readline())["capacity_bytes"] == found["device_bytes"]
        with urllib.request.urlopen(f"http://127.0.0.1:{admin}/healthz") as health:
            assert health.status == 200


def test_the_table_leads_with_the_tuned_baseline_and_admits_a_missed_target(tmp_path, trace):
    flags = ["--policies", "lru,fif", "--capacity", "64KiB", "--miss-target", 0.05]
    done = run_cli("compare", "--trace", trace, *flags, "--damage", "flat", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    text = " ".join(done.stdout.split())
    assert "more than the tuned baseline" in text[:150]
    assert "did not reach it: lru, fif" in text
    assert "--policy lru" in text
    assert "--capacity 64KiB" in text
    assert "paper's model" not in text


def test_equal_rows_are_merged_and_show_what_they_write(tmp_path, trace):
    flags = ["--trace", trace, "--policies", "lru,fifo,random", "--damage", "flat"]
    lines = run_cli("compare", *flags, cwd=tmp_path).stdout.splitlines()
    (row,) = [line for line in lines if "fifo" in line]
    assert "lru" in row
    assert "fifo = random" in row
    table = run_json("compare", *flags, cwd=tmp_path)["table"]
    assert format_size(table["fifo"]["bytes_written"]) in row
    assert "darecache advise" in " ".join(lines)


def test_a_write_budget_holds_the_policies_and_reaches_the_command(tmp_path, trace):
    flags = ["--policies", "lru", "--capacity", "128KiB", "--write-budget", "1MB/h"]
    found = run_json("compare", "--trace", trace, *flags, cwd=tmp_path)
    allowed_bytes = 2**17 + 1e6 * found["span_s"] / 3600
    assert all(0 < run["bytes_written"] < allowed_bytes for run in found["policies"]["lru"])
    assert "--write-budget 1MB/h" in found["serve_command"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--policies", "lru,arc"], "'arc' is unknown"),
        (["--policies", "lru", "--miss-price", 5], "needs dare-auto or dare-delta"),
        (["--objects", 10, "--requests", 1000, "--miss-target", 0.001], "gets below 0.01 "),
        (["--report", "nowhere/report.html"], "no directory nowhere"),
        (["--policies", "lru", "--requests", 300, "--report", "/dev/full"], "/dev/full"),
        (["--zipf", 0, "--objects", 100_000, "--requests", 5], "no object is requested twice"),
    ],
)
def test_bad_input_exits_2_with_the_cause(tmp_path, flags, cause):
    assert_refused(run_cli("compare", *flags, cwd=tmp_path), cause)


def swept(ratio_at, start, target):
    sweep = Sweep(start, 4, 1e-9, 1e9, target, floor=0.1, most_runs=16)
    while (value := sweep.next_value()) is not None:
        sweep.ratios[value] = ratio_at(value)
    return sweep.ratios


@pytest.mark.parametrize("start", [1e-3, 1, 1e3])
def test_a_sweep_finds_the_target_and_covers_the_curve_from_a_poor_start(start):
    ratios = swept(lambda value: 0.1 + 0.9 / (1 + value), start, target=0.3).values()
    assert max(ratio for ratio in ratios if ratio <= 0.3) > 0.295
    assert min(ratios) < 0.2
    assert max(ratios) > 0.8


def test_a_sweep_ends_when_the_target_is_out_of_reach_or_in_a_gap():
    assert max(swept(lambda value: 0.5, 1, target=0.3)) == 1e9
    stepped = swept(lambda value: 0.2 if value >= 7 else 0.6, 1, target=0.3)
    assert 7 <= min(value for value, ratio in stepped.items() if ratio == 0.2) < 7.5
