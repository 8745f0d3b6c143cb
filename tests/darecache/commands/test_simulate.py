import csv
import gzip
import json
import subprocess

import pytest

from darecache.cli import main
from tests.loadgen.traces.samples import combined, spell
from tests.support import DARECACHE, run_json


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs in this process, in a folder with `log` and `ids`, and gives (exit code, out, err)."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log").write_text(spell(combined), encoding="utf-8")
    (tmp_path / "ids").write_text("\n".join("aabcab") + "\n")

    def run(flags):
        with pytest.raises(SystemExit) as ended:
            main(["simulate", *flags.split()])
        return ended.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def figures(run):
    def figures(flags):
        code, out, err = run(f"{flags} --json")
        assert code == 0, err
        return json.loads(out)

    return figures


def test_a_compressed_log_can_be_piped_in():
    command = [
        *DARECACHE,
        "simulate",
        "--trace",
        "-",
        "--policy",
        "lru",
        "--damage",
        "flat",
        "--json",
    ]
    data = gzip.compress(spell(combined).encode() + b"junk\n")
    done = subprocess.run(command, input=data, capture_output=True, check=True, timeout=170)
    result = json.loads(done.stdout)
    assert (result["requests"], result["misses"], result["writes"]) == (6, 4, 4)
    assert result["damage"] == result["bytes_written"] == 2_559_023
    assert result["byte_miss_ratio"] == 2_559_023 / 2_617_046
    assert result["trace"]["skipped"] == {"malformed": {"count": 1, "first_line": 7}}
    assert b"first at line 7" in done.stderr


@pytest.mark.parametrize(
    "policy", ["dare-auto", "dare-delta", "lru", "s3fifo", "fif", "dare", "lru --bypass"]
)
def test_the_write_log_accounts_for_all_the_damage(figures, tmp_path, policy):
    result = figures(f"--policy {policy} --requests 3000 --capacity 400KiB --write-log writes.csv")
    rows = list(csv.DictReader((tmp_path / "writes.csv").read_text().splitlines()))
    assert len(rows) == result["writes"] > 0
    damage = sum(int(row["size"]) * float(row["retention"]) ** 2 for row in rows)
    assert damage == pytest.approx(result["damage"], rel=1e-9)


def test_the_write_log_spells_keys_as_the_trace_does(figures, tmp_path):
    (tmp_path / "odd").write_text('time,key\n0,"/a,b"\n1,007\n2,007\n3,=1+1\n4,-5\n')
    figures("--trace odd --policy lru --retention 1.1m --write-log writes.csv")
    assert (tmp_path / "writes.csv").read_text().splitlines() == [
        "request,key,size,retention",
        '0,"/a,b",1,66.0',
        "1,007,1,66.0",
        "3,'=1+1,1,66.0",
        "4,-5,1,66.0",
    ]


@pytest.mark.parametrize(("policy", "damage"), [("dare", 28), ("dare-exact", 22)])
def test_offline_policies_run_on_a_trace(figures, policy, damage):
    result = figures(f"--trace ids --policy {policy} --capacity 2")
    assert (result["misses"], result["damage"]) == (4, pytest.approx(damage))


def test_a_trace_can_be_cut_rescaled_and_resized(figures):
    result = figures("--trace ids --policy lru --requests 5 --rate 10 --object-size 1KiB")
    assert (result["requests"], result["span_s"], result["bytes_written"]) == (5, 0.4, 3072)
    assert figures("--trace log --policy lru --unit-size")["bytes_written"] == 4


def test_a_saved_workload_gives_the_same_result(figures):
    cache = "--policy lru --retention 30 --capacity 100KiB"
    made = figures(
        f"{cache} --pattern shifting --size-law pareto --requests 2000 --save-trace t.gz"
    )
    again = figures(f"{cache} --trace t.gz")
    assert (again["misses"], again["damage"]) == (made["misses"], made["damage"])


def test_the_nand_device_adds_its_own_figures(run):
    code, out, _ = run("--policy fifo --device nand --capacity 1MiB --requests 2000")
    assert code == 0
    for label in ("miss ratio", "write amplification", "erases", "projected life"):
        assert label in out


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--trace missing", "missing: cannot read it"),
        ("--trace log --zipf 1", "--zipf does not apply with --trace"),
        ("--trace log --object-size 1k", "sizes of its own"),
        ("--trace log --write-log log", "would overwrite the trace"),
        ("--trace log --save-trace log", "would overwrite the trace"),
        ("--save-trace a.csv --write-log ./a.csv", "both name a.csv"),
        ("--write-log -", "name /dev/stdout"),
        ("--trace log --format xml", "not a trace format"),
        ("--trace log --columns when=1", "the roles are"),
        ("--trace log --keep-status 404", "only 206 and 304"),
        ("--drop-query", "does not apply without --trace"),
        ("--period 5", "--pattern"),
        ("--pattern shifting --period 1ms", "--period must be at least"),
        ("--unit-size --object-size 5", "does not apply with --unit-size"),
        ("--rate 0", "--rate"),
        ("--device nand", "finite --capacity"),
        ("--page-size 4KiB", "only with --device nand"),
        ("--policy fifo --bypass --requests 9", "--bypass"),
        ("--policy fif --charge-residence", "classic policies"),
        ("--policy lru --charge-residence --retention 5", "--retention does not apply"),
        ("--write-log nowhere/writes.csv", "cannot write nowhere/writes.csv"),
    ],
)
def test_bad_input_exits_2_with_the_cause(run, flags, cause):
    code, out, err = run(flags)
    assert (code, out) == (2, "")
    assert cause in err


@pytest.mark.parametrize("flag", [["--trace"], []], ids=["repeated", "as a shell expands a glob"])
def test_every_trace_that_is_named_is_read(tmp_path, flag):
    for name, time_s in (("a", 0), ("b", 9)):
        (tmp_path / name).write_text(f"{time_s}.5 500 /x\n")
    traces = ["--trace", tmp_path / "b", *flag, tmp_path / "a"]
    figures = run_json("simulate", *traces, "--policy", "lru", "--format", "$msec $bytes_sent $uri")
    assert (figures["requests"], figures["misses"], figures["bytes_written"]) == (2, 1, 500)
