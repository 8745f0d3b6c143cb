import json
import os
import time

import pytest

from flashemu.image import layout
from flashemu.image.table import read_table
from flashemu.nand import NandDevice
from flashemu.nand.inspection import inspect_image
from tests.flashemu.support import corrupt, small
from tests.support import assert_refused, run_cli, run_json


@pytest.fixture
def path(tmp_path):
    return tmp_path / "flash"


@pytest.fixture
def device(path):
    with NandDevice(small(), path) as opened:
        opened.put(1, b"meta", b"a distinctive body", 3000.0, time.time() - 10)
        opened.put(2, b"", b"expired", 1.0, time.time() - 10)
        opened.put(2**64 - 1, b"", bytes(5000), 1e6, time.time())
        yield opened


def test_an_image_in_use_is_reported_and_left_unchanged(device, path):
    before = path.read_bytes()
    found = run_json("inspect", path, "--objects", 1)
    assert path.read_bytes() == before
    assert (found["in_use"], found["objects"], found["stored_bytes"]) == (True, 2, 5018)
    assert [band["objects"] for band in found["retention_left"]] == [0, 1, 0, 1, 0, 0]
    assert [each["key"] for each in found["largest_objects"]] == ["f" * 16]
    assert (found["integrity"]["sound"], found["integrity"]["verified_objects"]) == (True, 2)


def test_wear_is_reported_as_the_device_counted_it(device, path):
    stats, wear = device.stats(), device.block_wear_cycles()
    device.close()
    found = run_json("inspect", path, "--no-verify")
    assert (found["in_use"], found["closed_cleanly"]) == (False, True)
    assert (found["damage"], found["block_wear_cycles"]) == (stats.damage, wear)
    assert found["integrity"]["verified_objects"] == 0


def test_a_corrupt_object_is_named_and_the_exit_code_is_1(device, path):
    corrupt(path, b"distinctive")
    shown, as_json = run_cli("inspect", path), run_cli("inspect", path, "--json")
    assert (shown.returncode, as_json.returncode) == (1, 1)
    assert "Integrity: DAMAGED" in shown.stdout
    assert "0000000000000001" in shown.stdout
    assert json.loads(as_json.stdout)["integrity"]["corrupt_keys"] == ["0000000000000001"]


def test_an_object_that_is_overwritten_during_the_inspection_is_no_fault(device, path, monkeypatch):
    def overtaken(*arguments):
        table = read_table(*arguments)
        device.trim(1)
        corrupt(path, b"distinctive")
        return table

    monkeypatch.setattr("flashemu.nand.inspection.read_table", overtaken)
    assert inspect_image(path, time.time()).integrity.sound


@pytest.mark.parametrize("at", [layout.CHECKPOINTS_AT, layout.BLOCK_RECORDS_AT])
def test_a_record_caught_half_written_is_no_fault(device, path, at, monkeypatch):
    real_pread, torn = os.pread, [True] * (2 if at == layout.CHECKPOINTS_AT else 1)

    def racing(descriptor, size, offset):
        data = real_pread(descriptor, size, offset)
        return b"torn" + data[4:] if offset == at and torn and torn.pop() else data

    monkeypatch.setattr(os, "pread", racing)
    assert inspect_image(path, time.time()).integrity.sound
    assert not torn


@pytest.mark.parametrize(("content", "cause"), [(None, "No such file"), (b"", "not a flash image")])
def test_what_is_not_an_image_is_refused(path, content, cause):
    if content is not None:
        path.write_bytes(content)
    assert_refused(run_cli("inspect", path), str(path), cause)
    assert path.exists() == (content is not None)
