"""docs/configuration.md has every key of the settings and no other, each with its true default."""

import re
import tomllib
from pathlib import Path

import pytest

from darecache.flags.cache import CacheFlags
from darecache.flags.device import DeviceFlags
from darecache.flags.serving import ServingFlags, configuration_model, configure
from proxy.config.keys import shapes
from tests.darecache.help_support import POLICY_FOR, defaults, settings_in_force
from tests.support import run_cli

REFERENCE = Path(__file__).parents[2] / "docs" / "configuration.md"


def documented():
    """Each row of the tables headed Key and Default: the key, and its default as typed or None."""
    tables = re.findall(
        r"^\| Key \| Default .*\n.*\n((?:\|.*\n)+)", REFERENCE.read_text("utf-8"), re.M
    )
    rows = re.findall(r"^\| `([\w.]+)` \| ?(?:`([^`]*)`)?", "".join(tables), re.M)
    return [(key, default or None) for key, default in rows]


def fields(model, table=""):
    """Every key that holds a value, by its dotted name. `origin` is written as URLs."""
    for name, shape in shapes(model).items():
        if shape.table is None or name == "origin":
            yield table + name, model.model_fields[name]
        else:
            yield from fields(shape.table, f"{table}{name}.")


FIELDS = dict(fields(configuration_model()))
ROWS = [(key, default) for key, default in documented() if key in FIELDS]


def in_force(tmp_path, key, value=None):
    tables = {
        "": [f'policy = "{POLICY_FOR[key]}"'] if key in POLICY_FOR else [],
        "limits": ["[limits]"],
        "timeouts": ["[timeouts]"],
        "rules": ["[[rules]]"],
        "routes": ["[[routes]]"],
        "routes.upstreams": ["[[routes.upstreams]]", 'url = "http://127.0.0.1:1"'],
    }
    if value is not None:
        table, _, name = key.rpartition(".")
        tables[table].append(f"{name} = {as_toml(value)}")
    path = tmp_path / "cache.toml"
    path.write_text("\n".join(line for lines in tables.values() for line in lines))
    return settings_in_force(configure(ServingFlags(config=path), CacheFlags(), DeviceFlags(), {}))


def as_toml(value):
    try:
        tomllib.loads(f"key = {value}")
    except tomllib.TOMLDecodeError:
        return f'"{value}"'
    return value


def test_every_key_has_one_row_and_every_row_is_a_key():
    tables = {key.rpartition(".")[0] for key in FIELDS}
    keys = [key for key, _ in documented() if key not in {*tables, "version"}]
    assert sorted(keys) == sorted(FIELDS)


@pytest.mark.parametrize(("key", "default"), [row for row in ROWS if row[1]])
def test_writing_a_stated_default_changes_nothing(tmp_path, key, default):
    stated, usual = in_force(tmp_path, key, default), in_force(tmp_path, key)
    assert stated == usual


def test_every_fixed_default_is_stated():
    unstated = [FIELDS[key] for key, default in ROWS if default is None]
    assert [f for f in unstated if not f.is_required() and f.default not in (None, ())] == []


def test_the_defaults_in_serves_help_are_stated_alike():
    shown = defaults(run_cli("serve", "--help").stdout)
    assert shown
    assert {flag: dict(ROWS)[flag[2:].replace("-", "_")] for flag in shown} == shown
