"""Reads of an image that is not in the page cache, or that fails."""

import errno
import os
import random
import threading

import pytest

from flashemu import CorruptObjectError, Loss, NandDevice, NandSettings
from flashemu.device import ColdReadError
from flashemu.image import layout
from flashemu.image.reads import PageCache
from tests.cold_disk import ColdDisk
from tests.flashemu.support import ANY_SIZE, KIB, MIB, body_of


@pytest.fixture
def disk(monkeypatch):
    return ColdDisk(monkeypatch)


@pytest.fixture
def device(path, disk):
    with NandDevice(NandSettings(capacity_bytes=4 * MIB, pages_per_block=32), path) as device:
        yield device


def when_loaded(call, *arguments):
    for _ in range(1000):
        try:
            return call(*arguments, wait=False)
        except ColdReadError as cold:
            cold.done.result(30)
    raise AssertionError("it never became possible")


def test_a_cold_object_is_loaded_once_by_a_thread_and_nothing_else_is(device, path, disk):
    for key in range(30):
        device.put(key, b"meta", body_of(key, 4 * KIB), 100, 0)
    disk.drop(path)
    disk.ready.clear()
    for _ in range(2):
        with pytest.raises(ColdReadError):
            device.get(10, 0, ANY_SIZE, wait=False)
    disk.ready.set()
    assert when_loaded(device.get, 10, 0, ANY_SIZE) == (b"meta", body_of(10, 4 * KIB))
    assert (disk.loaded_bytes, disk.waited_for) == ([4 + 4 * KIB], [])
    with pytest.raises(ColdReadError):
        device.get(13, 0, ANY_SIZE, wait=False)


def test_a_part_of_a_large_object_reads_little_besides_its_own_bytes(device, path, disk):
    body = body_of("large", MIB)
    device.put(1, b"meta", body, 100, 0)
    disk.drop(path)
    reader = when_loaded(device.open, 1, 0)
    assert disk.loaded_bytes == [4]
    assert when_loaded(reader.read, 700_000, 1000) == body[700_000:701_000]
    assert sum(disk.loaded_bytes) <= 4 + 64 * KIB
    assert not disk.waited_for


def test_cleaning_a_cold_image_waits_for_nothing_and_loses_nothing(device, path, disk):
    draw, bodies = random.Random(0), {}
    for turn in range(1200):
        key = draw.randrange(150)
        bodies[key] = draw.randbytes(900 * KIB if key == 0 else 20 * KIB)
        if turn % 40 == 0:
            disk.drop(path)
        if key % 2:
            when_loaded(device.put, key, b"meta", bodies[key], 100, 0)
        else:
            writer = device.begin(key, b"meta", len(bodies[key]), 100, 0)
            when_loaded(writer.write, bodies[key], 0)
            writer.commit(0)
    assert device.stats().cleaning_bytes > MIB
    assert disk.loaded_bytes
    assert not disk.waited_for
    assert {key: device.get(key, 0, ANY_SIZE)[1] for key in bodies} == bodies


def test_a_sync_brings_the_table_back_into_the_page_cache(device, path, disk):
    for key in range(500):
        device.put(key, b"meta", b"body", 100, 0)
    disk.drop(path)
    device.maintain(60)
    device.close()
    table_at = layout.table_at(device.settings)
    with path.open("r+b") as file:
        size_bytes = path.stat().st_size
        assert PageCache(file.fileno(), size_bytes, MIB).holds(table_at, size_bytes - table_at)


def test_a_file_system_that_keeps_nothing_in_the_page_cache_is_read(device, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    device._medium.reads._no_wait = 8
    monkeypatch.setattr(os, "preadv", refuse)
    monkeypatch.setattr(PageCache, "holds", lambda *_: False)
    monkeypatch.setattr("flashemu.image.reads._MOST_LOADED_BYTES", 50 * KIB)
    for turn in range(60):
        body = body_of(turn, 20 * KIB)
        device.put(turn % 7, b"meta", body, 100, 0)
        assert when_loaded(device.get, turn % 7, 0, ANY_SIZE) == (b"meta", body)
    assert len(device._medium.reads._loads) <= 6


def test_a_process_that_may_start_no_thread_still_reads(device, path, disk, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    device.put(1, b"meta", b"body", 100, 0)
    disk.drop(path)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert device.get(1, 0, ANY_SIZE, wait=False) == (b"meta", b"body")


@pytest.mark.parametrize("fault", ["truncated", "read error"])
def test_what_cannot_be_read_is_a_counted_loss(device, path, monkeypatch, fault):
    def fail(*_):
        raise OSError(errno.EIO, "Input/output error")

    device.put(1, b"meta", b"body", 100, 0)
    device.put(2, b"meta", body_of("large", MIB), 100, 0)
    reader = device.open(2, 0)
    if fault == "truncated":
        os.truncate(path, 0)
    else:
        monkeypatch.setattr(os, "pread", fail)
    assert when_loaded(device.get, 1, 0, ANY_SIZE) is None
    with pytest.raises(CorruptObjectError):
        when_loaded(reader.read, 500_000, 10)
    assert sorted(device.collect(0)) == [(1, Loss.CORRUPT), (2, Loss.CORRUPT)]
    assert device.stats().corrupt_objects == 2
    assert device.stats().io_errors
