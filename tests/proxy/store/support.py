from policies.registry import build_policy
from policies.settings import PolicySettings
from policies.tiers import TieredPolicy

CAPACITY = 8 * 2**20


def with_memory(memory_bytes=2**20, capacity=CAPACITY, **choices):
    """Settings for `Rig.cache`: LRU, or whatever is chosen, behind a memory tier."""
    flash = build_policy(PolicySettings(**{"name": "lru", **choices}, capacity_bytes=capacity))
    return {"capacity": capacity, "policy": TieredPolicy(flash, memory_bytes)}


def tier_of(answer):
    return dict(each.partition("=")[::2] for each in answer.cache).get("tier")


async def tiers(cache, times, *request):
    return [tier_of(await cache.get(*request)) for _ in range(times)]
