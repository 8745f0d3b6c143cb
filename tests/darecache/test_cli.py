import os
import subprocess
import sys

import pytest

from darecache.cli import COMMANDS
from tests.support import assert_refused, run_cli


def test_help_lists_every_command_without_loading_a_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "darecache", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"aiohttp", "cvxpy", "matplotlib", "scipy"}
    assert all(f" {name} " in done.stdout for name in COMMANDS)


def test_help_survives_an_ascii_terminal():
    done = run_cli("simulate", "--help", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("command", COMMANDS)
def test_an_unknown_flag_exits_2_and_is_named(command):
    assert_refused(run_cli(command, "--no-such-flag"), "--no-such-flag")
