import os

import pytest

from flashemu import IdealDevice, NandDevice, NandSettings, parse_damage
from loadgen import ZipfWorkload, simulate
from loadgen.workloads.sizes import SizeLaw, draw_sizes
from policies import PolicySettings, build_policy

FLAT = parse_damage("flat")


class WithImage(NandDevice):
    def write(self, key, size_bytes, retention_s, now_s):
        granted_s = self.put(key, bytes(400), bytes(size_bytes), retention_s, now_s)
        self._medium.wait_for_sync()
        return granted_s


@pytest.mark.parametrize(("mean_bytes", "rate_per_s"), [(2000, 0.02), (2000, 5), (30_000, 0.5)])
def test_a_simulation_estimates_what_an_image_sends(mean_bytes, rate_per_s, path, monkeypatch):
    monkeypatch.setattr(os, "fdatasync", lambda _: None, raising=False)
    capacity_bytes, sizes = 500 * mean_bytes, draw_sizes(SizeLaw.LOGNORMAL, mean_bytes, 5000, 0)
    traffic = ZipfWorkload(0.8, 5000, 2000, rate_per_s=rate_per_s, size_bytes=sizes)
    lru = PolicySettings(name="lru", capacity_bytes=capacity_bytes, curve=FLAT)
    settings = NandSettings(capacity_bytes=capacity_bytes, curve=FLAT)
    with WithImage(settings, path) as image:
        counted, *estimates = (
            simulate(traffic, build_policy(lru), device).device.disk_bytes_written
            for device in (image, NandDevice(settings), IdealDevice(FLAT, capacity_bytes))
        )
    assert estimates == pytest.approx([counted] * 2, rel=0.15)
