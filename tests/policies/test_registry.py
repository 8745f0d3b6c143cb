"""A new policy needs its own class and a line in the registry, and nothing else."""

import ast
import functools
import json
import os
import shutil
from pathlib import Path

import pytest

import darecache
import policies
from policies.registry import POLICIES
from tests.support import assert_refused, run_cli

NEW_POLICY = """
from policies.classic.lru import Lru
from policies.settings import PolicySettings

class Mine(Lru):
    def __init__(self, settings):
        super().__init__(PolicySettings(retention_s=(settings.miss_price or 1) ** 0.5))
"""
NEW_ENTRY = '"mine": PolicyInfo(Feature.ONLINE | Feature.OBJECTIVE, "policies.mine:Mine"),'
TRAFFIC = ("--zipf", 0.8, "--objects", 50, "--requests", 600, "--unit-size")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Runs a command with a copy of `policies` to which one policy has been added."""
    root = tmp_path_factory.mktemp("extended")
    copy = shutil.copytree(Path(policies.__file__).parent, root / "policies")
    (copy / "mine.py").write_text(NEW_POLICY)
    registry = copy / "registry.py"
    registry.write_text(registry.read_text().replace("POLICIES = {", "POLICIES = {" + NEW_ENTRY))
    path = os.pathsep.join(map(str, (root, Path(darecache.__file__).parents[1])))
    return functools.partial(run_cli, cwd=root, env=os.environ | {"PYTHONPATH": path})


def test_a_new_policy_takes_the_flags_that_it_declares_and_no_others(run):
    done = run("simulate", *TRAFFIC, "--policy", "mine", "--miss-price", 9, "--json")
    result = json.loads(done.stdout)
    assert result["damage"] == 9 * result["misses"]
    assert_refused(run("simulate", *TRAFFIC, "--policy", "mine", "--min-uses", 2), "--min-uses")
    assert_refused(run("demo", "--policy", "lru"), "mine")


def test_compare_tunes_a_new_policy_by_its_price(run, tmp_path):
    flags = ("--policies", "mine", "--miss-price", 9, "--report", tmp_path / "report.html")
    done = run("compare", *TRAFFIC, *flags)
    assert "--policy mine --miss-price " in done.stdout, done.stderr


def test_no_command_looks_at_a_name_to_learn_what_a_policy_supports():
    def names_a_policy(node):
        texts = [each.value for each in ast.walk(node) if isinstance(each, ast.Constant)]
        return any(text in POLICIES for text in texts)

    def is_a_test_or_list_of_names(node):
        match node:
            case ast.Compare() | ast.Call(func=ast.Attribute(attr="startswith")):
                return names_a_policy(node)
            case ast.Tuple(elts=items) | ast.List(elts=items) | ast.Set(elts=items):
                return len(items) > 1 and all(getattr(i, "value", 0) in POLICIES for i in items)
        return False

    found = [
        f"{path}:{node.lineno}"
        for path in Path(darecache.__file__).parent.rglob("*.py")
        # The paper's studies are about particular policies.
        if path.parent.name != "paper"
        for node in ast.walk(ast.parse(path.read_text()))
        if is_a_test_or_list_of_names(node)
    ]
    assert not found
