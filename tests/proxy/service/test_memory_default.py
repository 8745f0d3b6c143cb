import pytest

from policies.settings import PolicySettings
from tests.proxy.support import cache_in

MIB = 2**20


@pytest.mark.parametrize(
    ("choices", "expected_bytes"),
    [
        ({"capacity_bytes": 16 * MIB}, 2 * MIB),
        ({"capacity_bytes": 600 * MIB}, 64 * MIB),
        ({"capacity_bytes": 16 * MIB, "memory_bytes": 0}, 0),
        ({"capacity_bytes": 16 * MIB, "name": "lru"}, 0),
        ({"capacity_bytes": 16 * MIB, "name": "lru", "memory_bytes": MIB}, MIB),
    ],
)
async def test_the_size_of_the_memory_tier_and_its_metrics(tmp_path, choices, expected_bytes):
    async with cache_in(tmp_path, PolicySettings(warm_up_requests=9, **choices)) as cache:
        assert [await cache.get("/a") for _ in range(2)] == [False, True]
        metrics = await cache.metrics()
    assert metrics["memory_capacity_bytes"] == expected_bytes
    assert metrics['hits_total{tier="memory"}'] == metrics["memory_objects"] == (expected_bytes > 0)
    assert metrics['hits_total{tier="flash"}'] == metrics["writes_total"] == (expected_bytes == 0)
