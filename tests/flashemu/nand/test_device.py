"""Storing, reading and losing objects."""

import math

import pytest

from flashemu.damage_spec import parse_damage
from flashemu.device import CorruptObjectError, Loss, WriteRefusedError
from flashemu.nand import NandDevice
from flashemu.settings import NandSettings
from tests.flashemu.support import ANY_SIZE, KIB, MIB, body_of, churn, corrupt, small


@pytest.fixture
def device(path):
    with NandDevice(small(), path) as opened:
        yield opened


def test_an_object_is_readable_until_the_instant_its_retention_ends(device):
    assert device.put(1, b"meta", b"body", 10.0, 100.0) == 10.0
    assert device.deadline_s(1) == device.next_loss_s == 110.0
    assert device.get(1, math.nextafter(110.0, 0), 4) == (b"meta", b"body")
    assert device.get(1, 110.0, 4) is None
    assert device.collect(110.0) == [(1, Loss.EXPIRED)]
    assert device.collect(111.0) == []
    assert (device.stats().expiries, device.next_loss_s) == (1, math.inf)


def test_a_retention_of_zero_is_written_and_never_readable(device):
    assert device.write(1, 100, 0.0, 5.0) == 0.0
    assert not device.holds(1, 5.0)
    assert device.stats().bytes_written == 100


def test_a_body_over_the_limit_is_left_out(device):
    device.put(1, b"meta", bytes(5000), 10.0, 0.0)
    assert device.get(1, 0.0, 4999) == (b"meta", None)


@pytest.mark.parametrize("spec", ["quadratic", "poly:1,2,3", "flat", "nand", "table:1=90,1h=9"])
def test_host_damage_is_body_size_times_the_curve(spec, path):
    curve = parse_damage(spec)
    with NandDevice(small(curve=curve), path) as device:
        device.put(1, bytes(300), bytes(5000), 60.0, 0.0)
        assert device.put(2, b"", bytes(10), math.inf, 0.0) == curve.longest_retention_s
        expected = 5000 * curve.at(60.0) + 10 * curve.at(curve.longest_retention_s)
        assert device.stats().host_damage == pytest.approx(expected, rel=1e-12)
    with NandDevice(path=path) as device:
        assert device.curve == curve


@pytest.mark.parametrize(("asked_s", "granted_s"), [(1, 60), (60, 60), (61, 3600), (1e9, 3600)])
def test_retention_rounds_up_to_a_level(asked_s, granted_s):
    device = NandDevice(small(retention_levels_s=(3600.0, 60.0)))
    assert device.write(1, 100, asked_s, 0.0) == granted_s
    assert device.deadline_s(1) == granted_s
    assert device.stats().host_damage == 100 * granted_s**2


def test_amending_changes_only_the_metadata(device):
    body = body_of(1, 5000)
    device.put(1, b"old", body, 50.0, 0.0)
    before = device.stats()
    assert device.amend(1, b"newer", 20.0)
    assert device.get(1, 20.0, ANY_SIZE) == (b"newer", body)
    assert device.deadline_s(1) == 50.0
    assert (device.stats().damage, device.stats().writes) == (before.damage, 1)
    assert not device.amend(1, bytes(70_000), 20.0)
    assert not device.amend(1, b"late", 50.0)


@pytest.mark.parametrize(("meta", "size"), [(b"", 16 * KIB + 1), (bytes(4 * KIB), 1)], ids=[0, 1])
def test_a_refused_write_leaves_the_key_absent(device, meta, size):
    device.put(1, b"", b"old", 10.0, 0.0)
    with pytest.raises(WriteRefusedError):
        device.put(1, meta, bytes(size), 10.0, 0.0)
    assert not device.holds(1, 0.0)
    assert device.collect(0.0) == []


def test_an_object_of_the_whole_capacity_can_replace_itself(device):
    for version in range(5):
        device.put(1, b"meta", body_of(version, 16 * KIB), 10.0, 0.0)
        assert device.get(1, 0.0, ANY_SIZE) == (b"meta", body_of(version, 16 * KIB))


def test_a_corrupt_object_is_a_counted_miss(device, path):
    device.put(1, b"meta", b"a distinctive body", 10.0, 0.0)
    corrupt(path, b"distinctive")
    assert device.get(1, 0.0, ANY_SIZE) is None
    assert device.next_loss_s == -math.inf
    assert device.collect(0.0) == [(1, Loss.CORRUPT)]
    assert device.stats().corrupt_objects == 1


def test_a_reader_raises_at_the_corrupt_part(device, path):
    body = body_of(1, 6000)
    device.put(1, b"meta", body, 10.0, 0.0)
    corrupt(path, body[5000:5020])
    reader = device.open(1, 0.0)
    assert reader.read(0, 1000) == body[:1000]
    with pytest.raises(CorruptObjectError):
        reader.read(4900, 200)
    reader.close()
    assert device.collect(0.0) == [(1, Loss.CORRUPT)]


def test_cleaning_drops_a_corrupt_object_and_does_not_give_it_a_new_checksum(device, path):
    device.put(1, b"meta", b"a distinctive body", 1e6, 0.0)
    corrupt(path, b"distinctive")
    churn(device, 300)
    assert device.collect(0.0) == [(1, Loss.CORRUPT)]


def test_a_reader_that_finds_corruption_spares_a_newer_version(device, path):
    body = body_of(1, 6000)
    device.put(1, b"meta", body, 10.0, 0.0)
    corrupt(path, body[5000:5020])
    reader = device.open(1, 0.0)
    device.put(1, b"meta", b"newer", 10.0, 0.0)
    with pytest.raises(CorruptObjectError):
        reader.read(0, 6000)
    assert device.get(1, 0.0, ANY_SIZE) == (b"meta", b"newer")


def test_an_open_object_outlives_trim_expiry_and_cleaning(device):
    body = body_of(1, 3000)
    device.put(1, b"meta", body, 10.0, 0.0)
    reader = device.open(1, 0.0)
    device.trim(1)
    churn(device, 300, now_s=20.0)
    assert device.stats().cleaning_bytes > 0
    assert (reader.meta, reader.read(0, 9999)) == (b"meta", body)
    reader.close()
    reader.close()


def test_readers_of_trimmed_objects_delay_writes_and_displace_nothing(device):
    device.put(99, b"", bytes(2 * KIB), 10.0, 0.0)
    readers = []
    with pytest.raises(WriteRefusedError, match="being read"):  # noqa: PT012
        for key in range(20):
            device.put(key, b"", bytes(2 * KIB), 10.0, 0.0)
            readers.append(device.open(key, 0.0))
            device.trim(key)
    for reader in readers:
        reader.close()
    device.put(1, b"", bytes(14 * KIB), 10.0, 0.0)
    assert device.holds(99, 0.0)


def test_a_staged_write_appears_only_when_committed(device):
    body = body_of(1, 4000)
    writer = device.begin(1, b"meta", len(body), 10.0, 0.0)
    writer.write(memoryview(body)[:2500], 0.0)
    churn(device, 200)
    writer.write(body[2500:], 1.0)
    assert not device.holds(1, 1.0)
    writer.commit(1.0)
    writer.abort()
    assert device.get(1, 1.0, ANY_SIZE) == (b"meta", body)
    assert device.deadline_s(1) == 10.0


@pytest.mark.parametrize("overtake", [lambda d: d.trim(1), lambda d: d.write(1, 3, 10.0, 0.0)])
def test_a_staged_write_that_was_overtaken_is_refused(device, overtake):
    writer = device.begin(1, b"stale", 5, 10.0, 0.0)
    writer.write(b"stale", 0.0)
    overtake(device)
    with pytest.raises(WriteRefusedError):
        writer.commit(0.0)
    assert device.get(1, 0.0, ANY_SIZE) in (None, (b"", bytes(3)))


def test_a_staged_write_must_match_its_size_and_gives_its_room_back(device):
    for _ in range(10):
        writer = device.begin(1, b"", 16 * KIB, 10.0, 0.0)
        writer.write(bytes(15 * KIB), 0.0)
        with pytest.raises(ValueError, match="longer"):
            writer.write(bytes(2 * KIB), 0.0)
        with pytest.raises(ValueError, match="shorter"):
            writer.commit(0.0)
        writer.abort()
    assert device.stats().objects == 0


def test_contents_can_be_walked_while_the_device_changes(device):
    for key in range(200):
        device.put(key, b"", b"x", 10.0, 0.0)
    seen = set()
    for held in device.contents():
        seen.add(held.key)
        device.trim(held.key)
        device.put(1000 + held.key % 7, b"", b"y", 10.0, 0.0)
    assert seen >= set(range(200))


def fill_and_churn(path, body_bytes, meta_bytes):
    capacity = 2 * MIB
    with NandDevice(NandSettings(capacity_bytes=capacity), path) as device:
        keys = range(min(capacity // body_bytes, 8000))
        for key in keys:
            device.put(key, bytes(meta_bytes), bytes(body_bytes), 1e6, 0.0)
        for step in range(2000):
            device.put(step**2 % 1009 % len(keys), bytes(meta_bytes), bytes(body_bytes), 1e6, 0.0)
        lost = dict(device.collect(0.0))
        assert all(device.holds(key, 0.0) != (key in lost) for key in keys)
        return device.stats(), lost


@pytest.mark.parametrize("body_bytes", [1024, 4096, 50_000])
def test_a_full_device_has_room_for_the_metadata_too(path, body_bytes):
    stats, lost = fill_and_churn(path, body_bytes, 600)
    assert stats.stored_bytes > 0.97 * stats.capacity_bytes
    assert (stats.displaced_objects, lost) == (0, {})


def test_tiny_bodies_are_displaced_without_heavy_cleaning(path):
    stats, lost = fill_and_churn(path, 50, 600)
    assert set(lost.values()) == {Loss.DISPLACED}
    assert stats.objects * 650 > 0.8 * 1.375 * stats.device_bytes
    assert stats.write_amplification < 1.5


def test_a_caller_that_overfills_the_device_loses_its_oldest_objects():
    device = NandDevice(small())
    for key in range(100):
        device.write(key, 1024, 1e6, 0.0)
    held = sorted(each.key for each in device.contents())
    assert held == list(range(100 - len(held), 100))
    assert len(held) >= 16
    assert sorted(device.collect(0.0)) == [(key, Loss.DISPLACED) for key in range(held[0])]
