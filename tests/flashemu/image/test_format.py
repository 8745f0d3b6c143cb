"""Holds what the device writes to docs/internals/formats.md, without the device's own layout."""

import json
import struct

import pytest
from xxhash import xxh3_64_intdigest

from flashemu.damage_spec import parse_curve
from flashemu.nand import NandDevice, stored_settings
from tests.flashemu.support import body_of, small

SLOT, BLOCKS, SLOTS_AT, TABLE_AT = 3072, 14, 45_056, 90_112
SETTINGS = {
    "capacity_bytes": 16_384,
    "curve": "linear",
    "page_bytes": 512,
    "pages_per_block": 4,
    "over_provisioning": 0.28,
    "metadata_space": 0.5,
    "cleaning": "cost-benefit",
    "retention_levels_s": [],
    "endurance_cycles": 3000.0,
    "latencies_s": [50e-6, 600e-6, 3e-3],
}
BODY = body_of(1, 3000)


def checked(record):
    return record + struct.pack("<Q", xxh3_64_intdigest(record))


def header(settings):
    text = json.dumps(settings).encode()
    return checked(b"DAREflsh" + struct.pack("<II", 1, len(text)) + text).ljust(16_384, b"\0")


def fields(image, at, shape):
    size = struct.calcsize(shape)
    assert image[at : at + size + 8] == checked(image[at : at + size])
    return struct.unpack_from(shape, image, at)


@pytest.fixture
def image(path):
    with NandDevice(small(curve=parse_curve("linear")), path) as device:
        device.put(7, b"meta", BODY, 10.0, 1000.0)
        for key in range(2):
            device.put(key, b"", b"", 1.0, 1000.0)
        device.collect(1002.0)
        device.get(7, 900.0, len(BODY))
    return path.read_bytes()


def test_the_header_is_written_twice(image):
    assert image[:32_768] == 2 * header(SETTINGS)


def test_the_later_checkpoint_holds_the_totals(image):
    latest = max(fields(image, at, "<3Q6d8Q") for at in (32_768, 36_864))
    assert latest[1:3] == (1, len(image))
    assert latest[3:9] == pytest.approx((1002, 102, 30_000, 0, 30_000, 2), rel=1e-4)
    assert latest[9:] == (3, 3000, 0, 6, 2, 0, 0, 0)


def test_the_disk_account_follows_the_checkpoint(image):
    sequence, at = max((fields(image, at, "<3Q6d8Q")[0], at) for at in (32_768, 36_864))
    *head, written_bytes, ceiling_bytes = fields(image, at + 144, "<2Q2d2Q")
    assert head == [1, sequence, 1000.0, 3000.0]
    assert written_bytes == ceiling_bytes > len(BODY)


def test_block_records_hold_damage_age_erases_and_state(image):
    assert fields(image, 40_960, "<dQII") == (20_480.0, 1, 0, 2)
    assert fields(image, 40_960 + 32, "<dQII") == (9520.0, 0, 0, 1)
    assert image[40_960 + 32 * (BLOCKS - 1) :][:32] == bytes(32)


def test_entries_lead_to_the_bytes_in_the_slots(image):
    head, tail = b"meta" + BODY[:2048], BODY[2048:]
    sums = [
        xxh3_64_intdigest(body, seed=xxh3_64_intdigest(meta))
        for meta, body in ((b"meta", BODY[:2048]), (b"", tail))
    ]
    assert [fields(image, TABLE_AT + 64 * row, "<QQdQQIIIHH") for row in range(2)] == [
        (7, 1, 1010.0, 0, sums[0], 0, 0, 2048, 4, 1),
        (7, 1, 1010.0, 2048, sums[1], 1, 0, 952, 0, 2),
    ]
    assert image[SLOTS_AT:].startswith(head)
    assert image[SLOTS_AT + SLOT :].startswith(tail)
    assert image[TABLE_AT + 128 :] == bytes(128)


def test_a_setting_from_a_later_release_is_ignored_and_kept(image, path):
    later = header(SETTINGS | {"comment": "harmless"})
    path.write_bytes(later + bytes(16_384) + image[32_768:])
    with NandDevice(path=path) as device:
        assert device.get(7, 900.0, len(BODY)) == (b"meta", BODY)
    assert path.read_bytes()[:32_768] == 2 * later


def test_the_geometry_is_worked_out_in_doubles(path):
    # Exact arithmetic would give 112 and 29.
    awkward = {"capacity_bytes": 10_000, "page_bytes": 25}
    awkward |= {"over_provisioning": 0.12, "metadata_space": 0.29}
    path.write_bytes(header(SETTINGS | awkward))
    spec = stored_settings(path)
    assert (spec.blocks, spec.slot_bytes) == (113 + 3, 100 + 28)


@pytest.mark.parametrize(
    ("name", "meaning"),
    [
        ("linear", "poly:1"),
        ("quadratic", "poly:0,1"),
        ("cubic", "poly:0,0,1"),
        ("nand", "table:259200=150000,94608000=3000"),
    ],
)
def test_stored_curve_names_keep_their_meaning(name, meaning):
    curve = parse_curve(name)
    assert curve == parse_curve(meaning)
    assert (curve.longest_retention_s, curve.rated_cycles) == (94_608_000, 3000)
