import json
import os
import re
import signal
import subprocess
import sys
import urllib.request
import zipfile
from pathlib import Path

import pytest

from tests.support import DARECACHE, assert_refused, run_cli, running

ROOT = Path(__file__).parents[2]
PACKAGES = ("darecache", "flashemu", "loadgen", "policies", "proxy")


def demo(folder, *flags):
    """The demo as a terminal would run it: in a process group of its own."""
    return running(
        [*DARECACHE, "demo", *flags],
        env=os.environ | {"TMPDIR": str(folder), "DARECACHE_POLICY": "not for the demo"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def read_until(process, pattern):
    return next(found for line in process.stderr if (found := re.search(pattern, line)))


def assert_nothing_left(process, folder):
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)
    assert list(folder.iterdir()) == []


def test_the_wheel_holds_every_file_and_runs_the_demo_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True, cwd=tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "installed")
        packed = set(wheel.namelist())
    sources = (path for package in PACKAGES for path in (ROOT / package).rglob("*.*"))
    assert {str(p.relative_to(ROOT)) for p in sources if "__pycache__" not in p.parts} <= packed

    done = run_cli(
        *("demo", "--json", "--requests", 3000, "--miss-target", 0.5),
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "installed")},
    )

    assert done.returncode == 0, done.stderr
    dare, tuned, longest = json.loads(done.stdout).values()
    assert [each["verified_bodies"] for each in (dare, tuned, longest)] == [3000] * 3
    ours, lru = dare["real_disk"], longest["real_disk"]
    assert (ours["curve"], dare["curve"]) == ("nand", "quadratic")
    assert 0 < ours["disk_bytes_written"] < lru["disk_bytes_written"]
    assert 0 < max(dare["damage"], tuned["damage"]) < longest["damage"]
    assert longest["damage"] == pytest.approx(longest["bytes_written"] * (3 * 365 * 86400) ** 2)


@pytest.mark.parametrize(
    ("stop", "moment"),
    [
        (lambda pid: os.killpg(pid, signal.SIGINT), "Running darecache's defaults"),
        (lambda pid: os.kill(pid, signal.SIGTERM), "Running dare-auto"),
    ],
    ids=["ctrl-c", "sigterm"],
)
def test_an_interrupted_demo_leaves_nothing_behind(stop, moment, tmp_path):
    with demo(tmp_path, "--requests", 3000) as process:
        read_until(process, moment)
        stop(process.pid)
        assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert_nothing_left(process, tmp_path)


def test_keep_running_serves_the_status_page_until_ctrl_c(tmp_path):
    with demo(tmp_path, "--requests", 200, "--keep-running") as process:
        address = read_until(process, r"Status page: (\S+)")[1]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address) as page:
            assert page.headers.get_content_type() == "text/html"
        os.killpg(process.pid, signal.SIGINT)
        table, errors = process.communicate(timeout=60)
    assert table.index("The real disk") < table.index("LRU, best retention")
    assert "Traceback" not in errors
    assert_nothing_left(process, tmp_path)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["--policy", "lru"], "dare-delta"), (["--miss-target", 2], "--miss-target")],
)
def test_bad_flags_are_refused_before_anything_starts(flags, cause):
    assert_refused(run_cli("demo", *flags), cause)
