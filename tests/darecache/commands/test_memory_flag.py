"""`--memory` in each command that has it."""

import pytest

from tests.support import assert_refused, run_cli, run_json

TRAFFIC = ("--zipf", 0.9, "--objects", 300, "--requests", 2000, "--capacity", "256KiB")


def test_simulate_has_no_memory_unless_given_some_and_then_misses_and_writes_less():
    plain = run_json("simulate", *TRAFFIC, "--policy", "lru")
    tiered = run_json("simulate", *TRAFFIC, "--policy", "lru", "--memory", "256KiB")
    assert (plain["memory_bytes"], plain["memory_hits"], tiered["memory_bytes"]) == (0, 0, 2**18)
    assert tiered["memory_hits"] > 0
    assert tiered["misses"] < plain["misses"]
    assert tiered["bytes_written"] < plain["bytes_written"]


def test_compare_gives_each_policy_the_memory_and_serves_with_it(tmp_path):
    found = run_json("compare", *TRAFFIC, "--policies", "lru", "--memory", "64KiB", cwd=tmp_path)
    alone = run_json("simulate", *TRAFFIC, "--policy", "lru", "--memory", "64KiB")
    assert found["table"]["lru, longest"]["miss_ratio"] == alone["miss_ratio"]
    assert "--memory 64KiB" in found["serve_command"]
    assert found["bound"] == []


@pytest.mark.parametrize(
    "arguments",
    [("simulate", "--memory", "much"), ("compare", "--memory", "1MiB", "--policies", "lru,fif")],
)
def test_memory_that_cannot_apply_is_refused(tmp_path, arguments):
    assert_refused(run_cli(*arguments, *TRAFFIC, cwd=tmp_path), "--memory")
