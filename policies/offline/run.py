"""The offline policies by name."""

import numpy as np
from numpy.typing import ArrayLike

from policies.base import PolicyError
from policies.offline.fif import farthest_in_future
from policies.offline.requests import Requests
from policies.offline.residence import lru_with_bypass, record_outcomes
from policies.offline.schedule import Schedule, assign_retentions
from policies.registry import Feature, build_policy, supports
from policies.settings import PolicySettings


def offline_schedule(
    settings: PolicySettings,
    times_s: ArrayLike,
    keys: ArrayLike,
    sizes: ArrayLike,
    *,
    bypass: bool = False,
) -> Schedule:
    """Run `fif`, `dare` or `dare-exact`, or a classic policy charged for its time in the cache.

    `sizes` is indexed by key. `bypass` gives the paper's starred variants, which may skip a write.
    """
    requests = Requests.of(times_s, keys, sizes)
    name, capacity_bytes = settings.name, settings.capacity_bytes
    largest_bytes = min(capacity_bytes, settings.max_object_bytes)
    if name == "dare-exact":
        from policies.offline.exact import least_damage

        outcomes = least_damage(requests, settings.curve, capacity_bytes, largest_bytes, bypass)
    elif name in ("fif", "dare"):
        outcomes = farthest_in_future(requests, capacity_bytes, largest_bytes, bypass=bypass)
    elif supports(name, Feature.OBJECTIVE):
        raise PolicyError(f"{name} chooses its own retentions, and when to skip a write")
    elif not bypass:
        outcomes = record_outcomes(requests, build_policy(settings))
    elif name != "lru":
        raise PolicyError(f"--bypass applies to fif, dare, dare-exact and lru, not to {name}")
    elif settings.min_uses > 1:
        raise PolicyError("--bypass and --min-uses are two rules for one choice: give only one")
    else:
        outcomes = lru_with_bypass(requests, capacity_bytes, largest_bytes)
    trim = name in ("dare", "dare-exact")
    if trim and bypass:
        # Whatever is hit is still written, and DARE* has no use for any other write.
        outcomes = outcomes._replace(written=np.zeros_like(outcomes.written))
    return assign_retentions(requests, outcomes, settings.curve.longest_retention_s, trim=trim)
