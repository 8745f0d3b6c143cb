"""Crashes, torn writes, flipped bits and host errors at every write that the device makes."""

import errno
import itertools
import os
import random
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from flashemu.device import WriteRefusedError
from flashemu.image import layout
from flashemu.nand import NandDevice
from flashemu.nand.inspection import inspect_image
from flashemu.records import Extent, Stored
from flashemu.settings import Cleaning
from tests.flashemu.nand.crash_victim import CRASH_SETTINGS, apply, operations
from tests.flashemu.support import ANY_SIZE, churn, small

KEYS = 8
WARM_UP, WATCHED = 150, 30


class HostWrite(NamedTuple):
    at: int
    data: bytes
    before: dict
    after: dict
    """The objects before and after the operation that made this write."""


def held_by(device, keys):
    found = {key: device.get(key, 0.0, ANY_SIZE) for key in range(keys)}
    return {key: content for key, content in found.items() if content}


def held_after_restart(path, data):
    path.write_bytes(data)
    with NandDevice(path=path, now_s=0.0) as device:
        held = held_by(device, KEYS)
        # Leftovers of the fault must not outlive a trim.
        for key in range(KEYS):
            device.trim(key)
    assert inspect_image(path, 0.0, verify=False).stats.objects == 0
    return held


def patched(image, at, data):
    image = image.ljust(at, b"\0")
    return image[:at] + data + image[at + len(data) :]


@pytest.fixture(autouse=True)
def no_syncing(monkeypatch):
    """Hundreds of restarts would otherwise wait for the disk."""
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(os, "fdatasync", lambda _: None, raising=False)


@pytest.fixture
def recording(tmp_path, monkeypatch):
    """An image, and the writes of some operations that then clean, erase and checkpoint."""
    path, model, writes, log = tmp_path / "recorded", {}, [], []
    script, real_pwrite = operations(0, KEYS, 3000), os.pwrite
    with NandDevice(small(), path) as device, monkeypatch.context() as patch:
        for operation in itertools.islice(script, WARM_UP):
            apply(operation, model, device)
        image, start = path.read_bytes(), device.stats()
        patch.setattr(os, "pwrite", lambda *call: log.append(call) or real_pwrite(*call))
        for operation in itertools.islice(script, WATCHED):
            before = dict(model)
            apply(operation, model, device)
            if len(writes) % 4 == 0:
                device.maintain(len(writes) / 100)
            after = dict(model)
            writes += [HostWrite(at, bytes(data), before, after) for _, data, at in log]
            log.clear()
        end = device.stats()
    assert end.cleaning_bytes > start.cleaning_bytes
    assert end.erases > start.erases
    assert any(write.at < layout.BLOCK_RECORDS_AT for write in writes)
    return image, writes


@pytest.mark.parametrize("kept_share", [0, 0.5], ids=["killed", "torn"])
def test_a_crash_at_any_write_leaves_each_object_old_or_new(recording, tmp_path, kept_share):
    image, writes = recording
    for at, data, before, after in writes:
        torn = patched(image, at, data[: int(len(data) * kept_share)])
        held = held_after_restart(tmp_path / "crashed", torn)
        for key in range(KEYS):
            assert held.get(key) in (before.get(key), after.get(key))
        image = patched(image, at, data)


@pytest.mark.parametrize("cleaning", Cleaning)
def test_cleaning_resumes_after_a_crash_without_displacing(cleaning, path, tmp_path, monkeypatch):
    images, real_pwrite, keys = [], os.pwrite, range(32)
    settings = small(cleaning=cleaning, over_provisioning=0.1)
    with NandDevice(settings, path) as device, monkeypatch.context() as patch:
        churn(device, 200, keys, size=512)
        patch.setattr(
            os, "pwrite", lambda *call: images.append(path.read_bytes()) or real_pwrite(*call)
        )
        churn(device, 12, keys, size=512)
    for image in images:
        (tmp_path / "crashed").write_bytes(image)
        with NandDevice(path=tmp_path / "crashed") as device:
            churn(device, 12, keys, size=512)
            assert (device.stats().objects, device.stats().displaced_objects) == (32, 0)


def test_a_bit_flipped_in_any_write_costs_at_most_one_object(recording, tmp_path):
    image, writes = recording
    draw, lost = random.Random(0), 0
    for _, group in itertools.groupby(writes, key=lambda write: id(write.after)):
        operation = list(group)
        for write in operation:
            image = patched(image, write.at, write.data)
        for at, data, _, after in (write for write in operation if write.data):
            at += draw.randrange(len(data))
            flipped = patched(image, at, bytes([image[at] ^ 1 << draw.randrange(8)]))
            held = held_after_restart(tmp_path / "flipped", flipped)
            assert held.items() <= after.items()
            assert len(held) >= len(after) - 1
            lost += len(after) - len(held)
    assert lost > WATCHED


def test_power_loss_in_any_order_serves_only_bytes_once_stored(recording, tmp_path):
    image, writes = recording
    draw = random.Random(0)
    for _ in range(40):
        survived = image
        for write in writes:
            if draw.random() < 0.6:
                survived = patched(survived, write.at, write.data)
        for key, (meta, body) in held_after_restart(tmp_path / "unplugged", survived).items():
            versions = [each[key] for write in writes for each in write[2:] if key in each]
            assert meta in [version[0] for version in versions]
            assert body in [version[1] for version in versions]


def test_power_loss_joins_no_pieces_of_two_objects_with_one_serial_number(path):
    table_at = layout.table_at(small().resolved())
    with NandDevice(small(), path) as device:
        device.put(0, b"", b"a" * 3000, 100.0, 0.0)
        first_entry = path.read_bytes()[table_at:][: layout.ENTRY_BYTES]
        device.trim(0)
    with NandDevice(path=path) as device:
        device.put(0, b"", b"b" * 3000, 100.0, 1.0)
    assert held_after_restart(path, patched(path.read_bytes(), table_at, first_entry)) == {}


@pytest.mark.parametrize("seed", range(6))
def test_a_host_that_refuses_writes_now_and_then_revives_nothing(seed, tmp_path, monkeypatch):
    draw, real_pwrite, model = random.Random(seed), os.pwrite, {}

    def unreliable(descriptor, data, at):
        if draw.random() < 0.05:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real_pwrite(descriptor, data[: draw.choice([len(data), 40])], at)

    with NandDevice(small(), tmp_path / "flash") as device, monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", unreliable)
        for operation in itertools.islice(operations(seed, KEYS, 3000), 400):
            try:
                apply(operation, model, device)
            except WriteRefusedError:
                model.pop(operation.key, None)
            for key, _ in device.collect(0.0):
                del model[key]
            assert held_by(device, KEYS) == model
        assert device.stats().io_errors > 0
    with NandDevice(path=tmp_path / "flash") as device:
        assert held_by(device, KEYS) == model


def test_a_full_host_disk_refuses_writes_and_keeps_serving(tmp_path, monkeypatch):
    def no_space(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with NandDevice(small(), tmp_path / "flash") as device:
        device.put(1, b"meta", b"body", 100.0, 0.0)
        with monkeypatch.context() as patch:
            patch.setattr(os, "pwrite", no_space)
            with pytest.raises(WriteRefusedError, match="No space left"):
                device.put(2, b"", b"new", 100.0, 1.0)
            device.maintain(2.0)
            assert held_by(device, 3) == {1: (b"meta", b"body")}
        assert churn(device, 100, now_s=2.0)[100] == device.get(100, 2.0, ANY_SIZE)[1]


def test_a_trim_that_the_host_refused_is_redone_before_its_key_is_written(path, monkeypatch):
    def no_space(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with NandDevice(small(), path) as device:
        device.put(1, b"", b"old", 100.0, 0.0)
        with monkeypatch.context() as patch:
            patch.setattr(os, "pwrite", no_space)
            device.trim(1)
        device.put(1, b"", b"new", 100.0, 0.0)
        device.trim(1)
        assert held_after_restart(path.with_name("killed"), path.read_bytes()) == {}


def test_of_two_whole_versions_the_later_wins_also_across_a_restart(path):
    table_at = layout.table_at(small().resolved())
    with NandDevice(small(), path) as device:
        for _ in range(3):
            device.put(1, b"", b"old", 100.0, 0.0)
        device.put(2, b"", b"keeps the block", 100.0, 0.0)
    old_entry = path.read_bytes()[table_at:][: layout.ENTRY_BYTES]
    with NandDevice(path=path) as device:
        device.put(1, b"", b"new", 50.0, 0.0)
    both = patched(path.read_bytes(), table_at, old_entry)
    assert held_after_restart(path, both)[1] == (b"", b"new")


@pytest.mark.parametrize("extent", [Extent(99, 0, 0, 1), Extent(0, 3072, 0, 1)])
def test_an_entry_that_points_outside_a_slot_is_counted_as_corrupt(path, extent):
    NandDevice(small(), path).close()
    entry = layout.encode_entry(1, Stored(100.0, 1, 1, [extent]), extent, 0, first=True)
    path.write_bytes(path.read_bytes() + entry)
    with NandDevice(path=path) as device:
        assert (device.stats().objects, device.stats().corrupt_objects) == (0, 1)


def test_a_damaged_block_record_takes_the_mean_wear(tmp_path):
    path = tmp_path / "flash"
    with NandDevice(small(), path) as device:
        churn(device, 500)
        wear = device.block_wear_cycles()
    path.write_bytes(patched(path.read_bytes(), layout.BLOCK_RECORDS_AT, b"junk"))
    assert inspect_image(path, 0.0).integrity.damaged_block_records == 1
    with NandDevice(path=path) as device:
        assert device.block_wear_cycles()[0] == pytest.approx(sum(wear[1:]) / len(wear[1:]))
    assert inspect_image(path, 0.0).integrity.sound


def test_real_kills_lose_nothing_acknowledged_and_revive_nothing(tmp_path):
    path, model, draw = tmp_path / "flash", {}, random.Random(0)
    for seed in range(4):
        command = [sys.executable, "-m", "tests.flashemu.nand.crash_victim", str(path), str(seed)]
        root = Path(__file__).parents[3]
        with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=root) as child:
            done = len(child.stdout.read(draw.randrange(200, 1500)))
            assert inspect_image(path, 0.0).integrity.sound
            child.kill()
            done += len(child.stdout.read())
        assert child.returncode == -signal.SIGKILL
        script = operations(seed, 100, 6000)
        for operation in itertools.islice(script, done):
            apply(operation, model)
        interrupted = dict(model)
        apply(next(script), interrupted)
        assert not inspect_image(path, 0.0).closed_cleanly
        with NandDevice(CRASH_SETTINGS, path) as device:
            held = held_by(device, 100)
            assert device.stats().corrupt_objects == 0
        assert held in (model, interrupted)
        model = held
