"""Restarts, the clock, and files that cannot be used."""

import errno
import gzip
import os
import shutil
import struct
import threading
from pathlib import Path

import pytest

from flashemu.damage import NAMED_CURVES
from flashemu.damage_spec import parse_damage
from flashemu.image import layout
from flashemu.nand import NandDevice, stored_settings
from flashemu.nand.inspection import inspect_image
from flashemu.parsing.errors import InputError
from flashemu.settings import Cleaning, NandSettings
from tests.flashemu.support import ANY_SIZE, KIB, churn, flip_bit, small
from tests.support import FakeClock


@pytest.fixture
def image(path):
    with NandDevice(small(), path) as device:
        device.put(1, b"meta", b"body", 100.0, 1000.0)
    return path


def assert_refused_unchanged(path, cause, settings=None):
    before = path.read_bytes()
    with pytest.raises(InputError, match=cause) as refusal:
        NandDevice(settings, path)
    assert str(path) in str(refusal.value)
    assert path.read_bytes() == before


def test_contents_deadlines_and_wear_outlive_a_restart(path):
    with NandDevice(small(), path) as device:
        bodies = churn(device, 300)
        contents, before, wear = set(device.contents()), device.stats(), device.block_wear_cycles()
    with NandDevice(path=path, now_s=0.0) as device:
        after = device.stats()
        assert set(device.contents()) == contents
        assert device.block_wear_cycles() == wear
        assert (after.damage, after.writes) == (before.damage, before.writes)
        assert after.erases >= before.erases > 0
        assert {key: device.get(key, 0.0, ANY_SIZE)[1] for key in bodies} == bodies


def test_objects_of_several_extents_are_reopened_in_bulk(path, monkeypatch):
    """Piecing each together takes ten times as long, and is only for what a crash left over."""
    with NandDevice(small(), path) as device:
        bodies = churn(device, 300, keys=range(4), size=2500)
        device.put(9, b"", bytes(2500), 1.0, 0.0)
        assert all(device.amend(key, b"new", 0.0) for key in bodies)
    monkeypatch.delattr("flashemu.image.table._join")
    with NandDevice(path=path, now_s=1.0) as device:
        assert (device.stats().stored_bytes, device.stats().expiries) == (10_000, 1)
        for key, body in bodies.items():
            assert device.get(key, 1.0, ANY_SIZE) == (b"new", body)


def test_retention_runs_on_while_the_device_is_closed(image):
    with NandDevice(path=image, now_s=1099.0) as device:
        assert device.holds(1, 1099.0)
    with NandDevice(path=image, now_s=1100.0) as device:
        assert (device.stats().objects, device.stats().expiries) == (0, 1)
    with NandDevice(path=image, now_s=1000.0) as device:
        assert not device.holds(1, 1000.0)


@pytest.mark.parametrize("step_s", [0.75, 3600.0])
def test_a_step_back_of_the_clock_revives_nothing(image, step_s):
    with NandDevice(path=image) as device:
        device.put(2, b"", b"", 1.0, 1100.0)
        assert device.get(1, 1100.0 - step_s, ANY_SIZE) is None


def test_a_step_back_of_the_clock_lengthens_no_retention(image):
    with NandDevice(path=image, now_s=1040.0) as device:
        assert device.holds(1, 10.0)
        assert device.deadline_s(1) == device.next_loss_s == 70.0
        device.put(2, b"", b"", 5.0, 10.0)
        assert (device.holds(2, 14.9), device.holds(2, 15.0)) == (True, False)
    with NandDevice(path=image, now_s=69.0) as device:
        assert (device.holds(1, 69.0), device.holds(1, 70.0)) == (True, False)


def test_an_object_seen_to_expire_stays_gone_after_a_crash_and_a_step_back(image, tmp_path):
    with NandDevice(path=image) as device:
        assert device.get(1, 1100.0, ANY_SIZE) is None
        (tmp_path / "crashed").write_bytes(image.read_bytes())
    with NandDevice(path=tmp_path / "crashed", now_s=1001.0) as device:
        assert not device.holds(1, 1001.0)


@pytest.mark.parametrize("killed", [False, True])
def test_a_step_back_that_the_caller_hides_costs_no_downtime(path, tmp_path, killed):
    wall = FakeClock(1000.0)
    with NandDevice(small(), path, now_s=1000.0, wall_clock=wall) as device:
        device.put(1, b"", b"", 100.0, 1000.0)
        wall.advance(10)
        device.maintain(1010.0)
        wall.advance(10 - 500)
        device.maintain(1020.0)
        shutil.copy(path, tmp_path / "killed")
    wall.advance(30)
    with NandDevice(path=tmp_path / "killed" if killed else path, now_s=wall()) as device:
        assert device.deadline_s(1) - wall() == 50.0


def test_a_step_back_is_saved_at_once(image):
    with NandDevice(path=image, now_s=1040.0) as device:
        assert device.holds(1, 40.0)
        assert inspect_image(image, 50.0).left_s.tolist() == [50.0]


def test_an_idle_device_writes_nothing(image):
    with NandDevice(path=image, now_s=1000.0) as device:
        device.collect(1100.0)
        device.maintain(1100.0)
        before = image.read_bytes(), device.stats().disk_bytes_written
        for hour in range(1, 50):
            device.maintain(1100.0 + 3600 * hour)
        assert (image.read_bytes(), device.stats().disk_bytes_written) == before


def test_time_spent_closed_does_not_lengthen_the_projected_life(path):
    with NandDevice(small(), path, now_s=0.0) as device:
        churn(device, 10)
        device.maintain(100.0)
        life_s = device.stats().remaining_life_s
    with NandDevice(path=path, now_s=50_000.0) as device:
        assert device.stats().remaining_life_s == life_s < float("inf")


def test_a_step_forward_and_back_revives_nothing_and_spoils_no_later_write(image):
    with NandDevice(path=image, now_s=1001.0) as device:
        device.maintain(1e9)
        device.put(2, b"", b"", 60.0, 1002.0)
        assert not device.holds(1, 1002.0)
    with NandDevice(path=image, now_s=1032.0) as device:
        assert list(device.contents()) == [(2, 0, 1062.0)]


def test_changes_are_synced_off_the_callers_thread_and_sooner_after_a_purge(path, monkeypatch):
    synced_at, clock = [], FakeClock(0.0)

    def sync(_):
        if threading.current_thread() is not threading.main_thread():
            synced_at.append(clock())

    monkeypatch.setattr(os, "fdatasync", sync)
    with NandDevice(small(), path) as device:
        for second in range(80):
            if second in (1, 2, 7, 30):
                device.put(second, b"", b"", 999.0, clock())
            if second in (70, 72):
                device.trim(second // 2 - 34)
                device.sync_soon()
            device.maintain(clock())
            for thread in threading.enumerate():
                if thread.name == "flash-sync":
                    thread.join()
            clock.advance(1)
    assert synced_at == pytest.approx([25, 55, 70, 75], abs=1)


def test_a_process_that_may_start_no_thread_still_syncs(image, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    synced = []
    monkeypatch.setattr(threading.Thread, "start", refuse)
    monkeypatch.setattr(os, "fdatasync", synced.append)
    with NandDevice(path=image) as device:
        device.put(2, b"", b"", 1.0, 1001.0)
        device.maintain(1026.0)
        assert len(synced) == 1


def test_an_image_that_could_not_be_synced_is_not_marked_closed(image, monkeypatch):
    def fail(_):
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    monkeypatch.setattr(os, "fdatasync", fail)
    NandDevice(path=image).close()
    assert not inspect_image(image, 1000.0).closed_cleanly


def test_a_crash_forgets_little_wear(path, tmp_path):
    with NandDevice(small(), path) as device:
        churn(device, 300)
        assert inspect_image(path, 0.0).stats.writes >= 298
        device.maintain(0.25)
        (tmp_path / "crashed").write_bytes(path.read_bytes())
        with NandDevice(path=tmp_path / "crashed") as restarted:
            assert restarted.stats().damage == device.stats().damage
            assert restarted.block_wear_cycles() == device.block_wear_cycles()


def test_settings_not_given_come_from_the_image(image, tmp_path):
    assert stored_settings(tmp_path / "absent") is None
    with NandDevice(NandSettings(cleaning=Cleaning.FIFO, page_bytes=512), image) as device:
        assert (device.capacity_bytes, device.settings.cleaning) == (16 * KIB, Cleaning.FIFO)
        assert stored_settings(image) == small().resolved()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"capacity_bytes": 32 * KIB}, "--capacity 16384, not 32768"),
        ({"curve": NAMED_CURVES["nand"]}, "--damage quadratic, not nand"),
        ({"page_bytes": 1024}, "--page-size 512, not 1024"),
        ({"pages_per_block": 8}, "--pages-per-block 4, not 8"),
        ({"over_provisioning": 0.07}, "--over-provisioning 0.28, not 0.07"),
        ({"metadata_space": 1}, "--metadata-space 0.5, not 1"),
        ({"retention_levels_s": (60.0,)}, "--retention-levels any, not 60"),
        ({"endurance_cycles": 10}, "--endurance 3000, not 10"),
    ],
)
def test_settings_that_contradict_the_image_are_refused(image, changes, cause):
    assert_refused_unchanged(image, cause, NandSettings(**changes))


def test_an_image_has_one_user_at_a_time(image):
    with NandDevice(path=image) as first:
        assert_refused_unchanged(image, "in use by another process")
        assert first.holds(1, 1000.0)


@pytest.mark.parametrize("content", [b"x", b"my notes\n" * 9000, bytes(99_999)], ids=len)
def test_a_file_that_is_not_an_image_is_refused(path, content):
    path.write_bytes(content)
    assert_refused_unchanged(path, "not a flash image")


def test_what_is_not_a_writable_file_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for place in (tmp_path, tmp_path / "pipe", tmp_path / "absent" / "flash"):
        with pytest.raises(InputError, match=str(place)):
            NandDevice(small(), place)


def test_a_newer_image_is_refused(image):
    data = bytearray(image.read_bytes())
    struct.pack_into("<I", data, len(layout.MAGIC), 2)
    image.write_bytes(data)
    assert_refused_unchanged(image, "version 2 image, newer")


@pytest.mark.parametrize("end", [1000, 4096, 20_000, 32_768, 50_000, -64, -1])
def test_an_image_that_was_cut_short_is_refused(image, end):
    image.write_bytes(image.read_bytes()[:end])
    assert_refused_unchanged(image, "cut short")
    with pytest.raises(InputError, match="cut short"):
        inspect_image(image, 1000.0)


def test_a_table_that_a_power_loss_left_short_costs_only_its_objects(image, tmp_path):
    with NandDevice(path=image) as device:
        device.put(2, b"", b"", 100.0, 1000.0)
        device.maintain(1001.0)
        (tmp_path / "unplugged").write_bytes(image.read_bytes()[: -layout.ENTRY_BYTES])
    with NandDevice(path=tmp_path / "unplugged") as device:
        assert [held.key for held in device.contents()] == [1]


@pytest.mark.parametrize(
    "at", [0, 30, layout.HEADER_BYTES + 30, layout.CHECKPOINTS_AT, layout.CHECKPOINTS_AT + 4096]
)
def test_a_damaged_copy_of_a_header_or_checkpoint_is_mended(image, at):
    flip_bit(image, at)
    assert not inspect_image(image, 1000.0).integrity.sound
    with NandDevice(path=image) as device:
        assert device.holds(1, 1000.0)
    assert inspect_image(image, 1000.0).integrity.sound


def test_two_damaged_headers_are_refused(image):
    flip_bit(image, 30)
    flip_bit(image, layout.HEADER_BYTES + 30)
    assert_refused_unchanged(image, "neither copy of its header")


def test_making_an_image_resumes_after_a_crash_at_any_step(path, tmp_path, monkeypatch):
    stages = set()

    def watched(call):
        return lambda *arguments: stages.add(path.read_bytes()) or call(*arguments)

    with monkeypatch.context() as patch:
        for name in {"pwrite", "ftruncate", "posix_fallocate"} & set(dir(os)):
            patch.setattr(os, name, watched(getattr(os, name)))
        NandDevice(small(), path).close()
    assert len(stages) >= 5
    for stage in stages:
        (tmp_path / "crashed").write_bytes(stage)
        with NandDevice(small(), tmp_path / "crashed") as device:
            assert churn(device, 50)[100] == device.get(100, 0.0, ANY_SIZE)[1]
        assert inspect_image(tmp_path / "crashed", 0.0).integrity.sound


def test_an_image_larger_than_the_disk_is_refused_and_leaves_no_file(path):
    with pytest.raises(InputError, match=r"no space for .* takes 41\d\.\d TiB"):
        NandDevice(NandSettings(capacity_bytes=200 * 2**40), path)
    assert not path.exists()


def test_a_disk_that_fills_during_creation_leaves_an_empty_file_empty(path, monkeypatch):
    def no_space(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "posix_fallocate", no_space, raising=False)
    path.touch()
    assert_refused_unchanged(path, "No space left", small())


def test_the_version_1_fixture_still_reads(path):
    path.write_bytes(
        gzip.decompress((Path(__file__).parents[1] / "fixtures/image-v1.gz").read_bytes())
    )
    assert inspect_image(path, 1010.0).integrity.sound
    with NandDevice(path=path, now_s=1010.0) as device:
        assert device.curve == parse_damage("table:1m=1000,1h=100")
        assert device.settings.retention_levels_s == (60.0, 3600.0)
        assert sorted(device.contents()) == [
            (1, 5, 1060.0),
            (2, 5120, 4600.0),
            (2**64 - 1, 7, 4600.0),
        ]
        assert device.get(1, 1010.0, ANY_SIZE) == (b"first", b"small")
        assert device.get(2, 1010.0, ANY_SIZE) == (b"second", bytes(range(256)) * 20)
        assert device.get(2**64 - 1, 1010.0, ANY_SIZE) == (b"after", b"amended")
        stats = device.stats()
        assert (stats.writes, stats.bytes_written) == (4, 5139)
        assert stats.host_damage == pytest.approx(5 / 1000 + 5134 / 100)
        assert sum(device.block_wear_cycles()) == pytest.approx(stats.host_damage * 100 / 2048)
        churn(device, 100, keys=range(10, 18), now_s=1010.0)
        assert device.get(1, 1010.0, ANY_SIZE) == (b"first", b"small")
