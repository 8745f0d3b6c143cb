import asyncio
import json
import shlex

import pytest

from benchmarks.advice.large import write_log
from benchmarks.advice.live import replay
from darecache.cli import main
from loadgen import read_trace
from loadgen.workloads.base import Trace
from loadgen.workloads.sizes import SizeLaw, draw_sizes
from loadgen.workloads.zipf import ZipfWorkload
from tests.loadgen.traces.samples import combined


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, and gives its output or else its complaint."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        out, err = capsys.readouterr()
        assert stop.value.code == (0 if out else 2), err
        return json.loads(out) if out and "--json" in arguments else out or err

    return run


def site(path, mean_bytes=8000, rate_per_s=0.02, requests=1500):
    sizes = draw_sizes(SizeLaw.UNIFORM, mean_bytes, 800, seed=1)
    write_log(ZipfWorkload(0.9, 800, requests, size_bytes=sizes, rate_per_s=rate_per_s), path)
    return path


def test_the_advice_is_what_a_simulation_and_the_live_proxy_give(run, tmp_path):
    log = site(tmp_path / "access.log")
    advice = run("advise", log, "--capacity", "1MiB", "--json")
    ours, lru = advice["recommended"], advice["lru"]
    assert ours["miss_ratio"] <= lru["miss_ratio"]
    assert ours["bytes_written"] < lru["bytes_written"]
    assert "price" not in advice["command"]

    plain = run("simulate", "--trace", log, "--policy", "lru", "--capacity", "1MiB", "--json")
    for key in ("miss_ratio", "byte_miss_ratio", "bytes_written"):
        assert lru[key] == pytest.approx(plain[key])
    live = asyncio.run(replay(advice["command"], Trace.of(read_trace(log)), tmp_path))
    assert live["miss_ratio"] == pytest.approx(ours["miss_ratio"], abs=0.01)
    assert live["bytes_written"] == pytest.approx(ours["bytes_written"], rel=0.1)


def test_light_traffic_opens_with_no_problem_and_ends_with_a_command_that_works(run, tmp_path):
    text = run("advise", site(tmp_path / "<b>$x$.log", requests=600))
    assert text.startswith("Wear is no problem")
    assert "lifetimes or cacheability" in text
    assert "valid" in run(*shlex.split(text.splitlines()[-1])[1:], "--check")
    page = (tmp_path / "darecache-advice.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == page.count("src=") == 3
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


def test_heavy_traffic_gets_the_least_size_that_is_enough_and_a_device_that_lasts(run, tmp_path):
    advice = run("advise", site(tmp_path / "log", 400_000, 250, requests=1200), "--json")
    assert advice["summary"][0].startswith("Wear is a problem")
    sizes = advice["sizes"]
    assert all(each["recommended"]["miss_ratio"] <= each["lru"]["miss_ratio"] for each in sizes)
    smaller = [each for each in sizes if each["capacity_bytes"] < advice["capacity_bytes"]][-1]
    best = sizes[-1]["recommended"]["miss_ratio"]
    assert advice["recommended"]["miss_ratio"] <= best + 0.01 < smaller["recommended"]["miss_ratio"]
    assert "--endurance" in advice["command"]
    assert "valid" in run(*shlex.split(advice["command"])[1:], "--check")


def test_a_budget_that_forces_misses_is_kept_and_owned_up_to(run, tmp_path):
    log = site(tmp_path / "log", 100_000, requests=1000)
    advice = run("advise", log, "--capacity", "16MiB", "--write-budget", "1MB/day", "--json")
    assert advice["recommended"]["disk_bytes_written"] <= 2**24 + 1e6 * advice["span_s"] / 86_400
    assert advice["budget_forces_misses"]
    assert "budget forces" in " ".join(advice["summary"])
    assert "--write-budget 1MB/day" in advice["command"]


def test_a_new_images_allowance_does_not_make_lru_the_choice(run, tmp_path):
    log = site(tmp_path / "log", 100_000, requests=1000)
    advice = run("advise", log, "--write-budget", "1MB/day", "--json")
    assert {each["recommended"]["policy"] for each in advice["sizes"]} == {"dare-auto"}


def test_the_command_sees_urls_as_the_log_was_read(run, tmp_path):
    lines = (f"{'ab'[n % 2]}.test {combined(n, f'/?n={n}', 5)}\n" for n in range(9))
    (tmp_path / "log").write_text("".join(lines))
    advice = run("advise", "log", "--drop-query", "--json")
    words = shlex.split(advice["command"])
    assert "--preserve-host" in words
    assert '["*"]' in (tmp_path / words[words.index("--config") + 1]).read_text()
    assert "valid" in run(*words[1:], "--check")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["gone.log"], "gone.log: cannot read it"),
        (["--capacity", "unlimited"], "cannot be unlimited"),
        (["--write-budget", "5GB"], "size per period"),
        (["--origin", "ftp://a"], "--origin"),
        (["--report", "log"], "would overwrite"),
        (["--object-size", "1KiB"], "which has sizes"),
        ([], "spans no time"),
    ],
)
def test_bad_input_exits_2_with_the_cause(run, tmp_path, flags, cause):
    (tmp_path / "log").write_text(combined(0, "/", 5) + "\n")
    assert cause in run("advise", "log", *flags)
