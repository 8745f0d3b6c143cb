"""The device's sorted list against a plain one, and its default geometry."""

import math
import random

import pytest

from flashemu.nand import NandDevice
from flashemu.nand.deadlines import Deadlines
from flashemu.parsing.errors import InputError
from flashemu.settings import NandSettings
from tests.flashemu.support import KIB, MIB


@pytest.mark.parametrize("distinct_deadlines", [1, 30, 10**9])
def test_deadlines_come_out_in_order_after_any_removals(distinct_deadlines):
    draw, deadlines, members = random.Random(0), Deadlines(), []
    for step in range(12_000):
        if members and draw.random() < (0.2 if step < 7000 else 0.8):
            deadlines.remove(*members.pop(draw.randrange(len(members))))
        else:
            members.append((float(draw.randrange(distinct_deadlines)), draw.getrandbits(64)))
            deadlines.add(*members[-1])
    for member in sorted(members):
        assert (deadlines.soonest_s, deadlines.soonest_key()) == member
        deadlines.remove(*member)
    assert deadlines.soonest_s == math.inf


@pytest.mark.parametrize(
    ("capacity", "page", "pages", "blocks"),
    [
        (MIB, 4 * KIB, 4, 99),
        (256 * MIB, 4 * KIB, 64, 1539),
        (2**34, 16 * KIB, 256, 6147),
        (2**42, 16 * KIB, 4096, 98_307),
    ],
)
def test_geometry_follows_from_the_capacity(capacity, page, pages, blocks):
    spec = NandSettings(capacity_bytes=capacity).resolved()
    assert (spec.page_bytes, spec.pages_per_block, spec.blocks) == (page, pages, blocks)


@pytest.mark.parametrize("slots", [1, 2, 3, 10, 100])
def test_a_device_of_a_few_unit_objects_holds_them_all(slots):
    device, draw = NandDevice(NandSettings(capacity_bytes=slots, unit_size=True)), random.Random(0)
    for step in range(1500):
        device.write(draw.randrange(slots), 1, draw.uniform(1e4, 1e7), step)
    assert (device.stats().objects, device.stats().displaced_objects) == (slots, 0)


def test_terabytes_can_be_simulated():
    device = NandDevice(NandSettings(capacity_bytes=16 * 2**40))
    device.write(1, 10 * 2**30, 60.0, 0.0)
    assert device.holds(1, 0.0)
    assert device.stats().host_damage == 10 * 2**30 * 3600


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"capacity_bytes": math.inf}, "cannot be unlimited"),
        ({"capacity_bytes": 0}, "--capacity"),
        ({"page_bytes": 0}, "--page-size"),
        ({"pages_per_block": -1}, "--pages-per-block"),
        ({"over_provisioning": 0}, "--over-provisioning"),
        ({"over_provisioning": math.nan}, "--over-provisioning"),
        ({"endurance_cycles": 0}, "--endurance"),
        ({"retention_levels_s": (0,)}, "--retention-levels"),
        ({"retention_levels_s": (1e9,)}, "longest retention"),
        ({"page_bytes": 1, "pages_per_block": 1}, "blocks; the most is"),
        ({"page_bytes": MIB, "pages_per_block": 4096}, "4 GiB or more"),
    ],
)
def test_impossible_settings_are_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        NandDevice(NandSettings(**changes))
