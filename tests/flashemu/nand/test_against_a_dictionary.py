"""Random operations on the device and on a plain dictionary must agree."""

import random

import pytest

from flashemu.damage import QUADRATIC
from flashemu.device import Loss
from flashemu.nand import NandDevice
from flashemu.nand.inspection import inspect_image
from flashemu.settings import Cleaning, NandSettings

CAPACITY = 96 * 1024


class Machine:
    def __init__(self, seed, path):
        self.random = rng = random.Random(seed)
        self.path, self.now_s = path, 1000.0
        self.settings = NandSettings(
            capacity_bytes=CAPACITY,
            page_bytes=512,
            over_provisioning=0.15,
            pages_per_block=rng.choice([4, 8, 32]),
            cleaning=list(Cleaning)[seed % 3],
            retention_levels_s=rng.choice([(), (), (5.0, 60.0, 5000.0)]),
        )
        self.device = NandDevice(self.settings, path)
        self.keys = [0, 2**64 - 1, *(rng.getrandbits(64) for _ in range(120))]
        self.model, self.unreported, self.damage = {}, set(), 0.0

    def new_object(self, key):
        size = self.random.choice([0, 1, 700, 1024, 1500, 2048, 3000, 9000])
        others = [other for other in self.model if other != key]
        while sum(len(self.model[other][1]) for other in others) + size > CAPACITY:
            self.trim(others.pop(self.random.randrange(len(others))))
        meta = self.random.randbytes(self.random.choice([0, 20, 100]))
        return meta, self.random.randbytes(size), self.random.choice([3, 50, 4000, 4000, 4500])

    def stored(self, key, meta, body, granted_s):
        self.model[key] = meta, body, self.now_s + granted_s
        self.unreported.discard(key)
        self.damage += len(body) * QUADRATIC.at(granted_s)

    def put(self, key):
        meta, body, retention_s = self.new_object(key)
        granted_s = self.device.put(key, meta, body, retention_s, self.now_s)
        assert granted_s >= retention_s
        self.stored(key, meta, body, granted_s)

    def stage(self, key):
        meta, body, retention_s = self.new_object(key)
        writer = self.device.begin(key, meta, len(body), retention_s, self.now_s)
        for start in range(0, len(body), 2500):
            writer.write(body[start : start + 2500], self.now_s)
            self.device.maintain(self.now_s)
        writer.commit(self.now_s)
        self.stored(key, meta, body, writer.retention_s)

    def trim(self, key):
        self.device.trim(key)
        self.model.pop(key, None)
        self.unreported.discard(key)

    def amend(self, key):
        meta = self.random.randbytes(self.random.choice([0, 60]))
        assert self.device.amend(key, meta, self.now_s) == (key in self.model)
        if key in self.model:
            self.model[key] = meta, *self.model[key][1:]

    def get(self, key):
        expected = self.model[key][:2] if key in self.model else None
        assert self.device.get(key, self.now_s, CAPACITY) == expected
        assert self.device.holds(key, self.now_s) == (key in self.model)

    def read_range(self, key):
        reader = self.device.open(key, self.now_s)
        assert (reader is None) == (key not in self.model)
        if reader:
            offset, length = self.random.randrange(3000), self.random.randrange(7000)
            assert reader.read(offset, length) == self.model[key][1][offset : offset + length]
            reader.close()

    def wait(self, _):
        self.now_s += self.random.choice([0.5, 1, 3, 20])
        self.unreported |= {key for key in self.model if self.model[key][2] <= self.now_s}
        self.model = {key: self.model[key] for key in self.model if key not in self.unreported}

    def collect(self, _):
        assert not self.unreported or self.device.next_loss_s <= self.now_s
        lost = self.device.collect(self.now_s, 2) + self.device.collect(self.now_s)
        assert sorted(lost) == [(key, Loss.EXPIRED) for key in sorted(self.unreported)]
        self.unreported.clear()
        expected = {(key, len(body), end_s) for key, (_, body, end_s) in self.model.items()}
        assert set(self.device.contents()) == expected
        stats = self.device.stats()
        assert stats.objects == len(expected)
        assert stats.stored_bytes == sum(size for _, size, _ in expected)
        assert stats.host_damage == pytest.approx(self.damage)

    def reopen(self, _):
        self.device.close()
        self.device = NandDevice(self.settings, self.path, now_s=self.now_s)
        self.unreported.clear()

    def run(self, steps):
        weights = {self.put: 300, self.stage: 40, self.trim: 30, self.amend: 60, self.get: 200}
        weights |= {self.read_range: 50, self.wait: 40, self.collect: 20, self.reopen: 2}
        for step in self.random.choices(list(weights), list(weights.values()), k=steps):
            step(self.random.choice(self.keys))


@pytest.mark.parametrize("seed", range(2, 11))
def test_the_device_agrees_with_a_dictionary(seed, tmp_path):
    machine = Machine(seed, tmp_path / "flash")
    machine.run(4000)
    machine.collect(None)
    stats = machine.device.stats()
    machine.device.close()
    assert stats.cleaning_bytes > 0
    assert stats.displaced_objects == stats.corrupt_objects == 0
    cycles = QUADRATIC.cycles(stats.damage, stats.device_bytes)
    assert stats.mean_wear_cycles == pytest.approx(cycles, rel=1e-9, abs=0)
    assert inspect_image(machine.path, machine.now_s).integrity.sound
