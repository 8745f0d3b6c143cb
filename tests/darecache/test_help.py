"""`--help` is read as a user sees it, and held to what the commands do."""

import dataclasses
import json
import re
import shlex

import pytest
import typer

from darecache.cli import COMMANDS, _build_app, main
from darecache.commands import serve
from darecache.flags.device import DeviceFlags
from policies.registry import POLICIES, Feature, supports
from tests.darecache.help_support import POLICY_FOR, defaults, entries, settings_in_force

NAND = ["--device", "nand", "--capacity", "256KiB"]


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main(list(arguments))
        printed = capsys.readouterr()
        assert ended.value.code == 0, printed.err
        return printed.out

    return run


def needs(flag):
    policy = POLICY_FOR.get(flag[2:].replace("-", "_"))
    return ["--policy", policy] if policy else []


def parser_of(command):
    return typer.main.get_command(_build_app([command])).commands[command]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_explained_and_shows_a_value_only_if_it_takes_one(run, command):
    page = run(command, "--help")
    shown = entries(page)
    for option in parser_of(command).params:
        if option.opts[0].startswith("--"):
            names = ", ".join(option.opts + option.secondary_opts)
            value = "" if option.is_flag else f" {option.metavar}"
            assert re.search(rf"^  {names}{re.escape(value)}(  |$)", page, re.MULTILINE)
            assert option.is_flag or option.metavar
            assert shown[option.opts[0]].endswith((".", "]"))
    assert "<" not in page + run("--help")
    assert all(len(line) <= 80 for line in page.splitlines() if "Example" not in line)


@pytest.mark.parametrize("command", COMMANDS)
def test_the_example_is_accepted(run, command):
    example = re.search(rf"Example: darecache {command} (.*)", run(command, "--help"))[1]
    assert parser_of(command).make_context(command, shlex.split(example)).params


@pytest.mark.parametrize("command", ["serve", "simulate", "plan"])
def test_every_word_that_a_flag_accepts_is_named(run, command, capsys):
    shown = entries(run(command, "--help"))
    # Simulated traffic has no fetch times, so there a delay is only another name for a request.
    unnamed = {"--miss-cost": {"delay"}} if command == "simulate" else {}
    flags = [f for f, text in shown.items() if re.match("UNIT|LAW|RULE|KIND|ORDER", text)]
    assert flags
    for flag in flags:
        with pytest.raises(SystemExit):
            main([command, flag, "?"])
        accepted = set(re.findall(r"'([a-z][a-z-]*)'", capsys.readouterr().err))
        assert accepted
        assert accepted - set(re.findall(r"[a-z-]+", shown[flag])) == unnamed.get(flag, set())


def test_each_command_lists_just_the_policies_that_it_runs(run):
    def listed(command):
        return set(POLICIES) & set(
            re.findall(r"[\w-]+", entries(run(command, "--help"))["--policy"])
        )

    assert listed("serve") == {name for name in POLICIES if supports(name, Feature.ONLINE)}
    assert listed("simulate") == set(POLICIES)
    assert listed("demo") == {name for name in POLICIES if supports(name, Feature.OBJECTIVE)}


def test_serve_begins_with_what_most_people_need(run):
    assert list(entries(run("serve", "--help")))[:3] == ["--origin", "--listen", "--capacity"]


def test_the_defaults_that_serve_shows_are_those_in_force(run, monkeypatch):
    shown = defaults(run("serve", "--help"))
    assert {"--capacity", "--damage", "--warm-up", "--listen"} <= set(shown)
    setups = []
    configure = serve.configure

    def record(*flags):
        setups.append(configure(*flags))
        raise typer.Exit

    monkeypatch.setattr(serve, "configure", record)
    for flag, value in shown.items():
        base = ["serve", "--origin", "http://127.0.0.1:1", *needs(flag)]
        run(*base)
        run(*base, flag, value)
        assert settings_in_force(setups[-1]) == settings_in_force(setups[-2]), flag


def test_the_defaults_that_simulate_shows_change_nothing(run):
    shown = defaults(run("simulate", "--help"))
    assert shown["--capacity"] == "unlimited"
    of_device = {f"--{each.name}".replace("_", "-") for each in dataclasses.fields(DeviceFlags)}
    results = {}
    for flag, value in shown.items():
        base = ("simulate", "--json", *(NAND if flag in of_device else needs(flag)))
        base += ("--policy", "lru") if flag == "--requests" else ("--requests", "1500")
        if base not in results:
            results[base] = run(*base)
        assert run(*base, flag, value) == results[base], flag


def test_the_defaults_that_plan_shows_change_nothing(run):
    usual = json.loads(run("plan", "--json"))
    for flag, value in defaults(run("plan", "--help")).items():
        assert json.loads(run("plan", "--json", flag, value)) == usual, flag


def test_the_defaults_that_compare_shows_are_what_it_studies(run, monkeypatch):
    studied = []

    def record(trace, asked, names, on_progress):
        requests = trace.times_s, trace.keys, trace.sizes
        asked = dataclasses.replace(asked, memory_bytes=asked.memory_bytes or 0)
        studied.append(([list(column) for column in requests], asked, names))
        raise typer.Exit

    monkeypatch.setattr("darecache.comparison.study.compare_policies", record)
    shown = defaults(run("compare", "--help"))
    assert shown["--capacity"] == "unlimited"
    run("compare")
    run("compare", *(word for pair in shown.items() for word in pair))
    assert studied[0] == studied[1]
