import math

import pytest

from darecache.flags.cache import CacheFlags
from flashemu.damage import NAMED_CURVES
from flashemu.parsing.errors import InputError
from policies.base import PolicyError
from policies.registry import ONLINE_POLICIES, build_policy
from policies.settings import MissCost, PolicySettings, RetentionLaw


def test_flags_are_laid_over_the_defaults():
    defaults = PolicySettings(capacity_bytes=5, warm_up_requests=1000, seed=3)
    assert CacheFlags().settings(defaults) == defaults
    flags = CacheFlags(
        capacity="unlimited", damage="flat", lifetime="2d", warm_up=0, history="1MiB"
    )
    assert flags.settings(defaults) == PolicySettings(
        capacity_bytes=math.inf,
        curve=NAMED_CURVES["flat"],
        lifetime_s=172_800,
        history_bytes=2**20,
        seed=3,
    )


def test_a_plan_implies_dare_delta(tmp_path):
    (tmp_path / "plan").write_text("{}")
    settings = CacheFlags(plan=tmp_path / "plan").settings(PolicySettings())
    assert (settings.name, settings.plan_text) == ("dare-delta", "{}")


@pytest.mark.parametrize(
    ("policy", "flag", "value"),
    [
        (None, "retention", "60"),
        (None, "min_uses", 2),
        (None, "retention_law", RetentionLaw.FIXED),
        ("dare-delta", "retention", "60"),
        ("lru", "miss_target", 0.2),
        ("fifo", "miss_price", 1.0),
        ("random", "lifetime", "5y"),
        ("s3fifo", "miss_cost", MissCost.BYTES),
        ("lru", "warm_up", 10),
        ("fif", "history", "1MiB"),
        ("dare", "min_uses", 2),
    ],
)
def test_a_flag_that_the_policy_would_ignore_is_refused(policy, flag, value):
    message = f"--{flag.replace('_', '-')} does not apply to {policy or 'dare-auto'}; it needs"
    with pytest.raises(PolicyError, match=message):
        CacheFlags(policy=policy, **{flag: value}).settings(PolicySettings())


@pytest.mark.parametrize("name", ONLINE_POLICIES)
def test_a_commands_own_defaults_and_no_warm_up_suit_every_policy(name):
    flags = CacheFlags(policy=name, warm_up=0, max_object_size="10")
    policy = build_policy(flags.settings(PolicySettings(warm_up_requests=1000, seed=7)))
    assert policy.on_miss(1, 11, 0.0).value == "too-large"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"policy": "lfu", "miss_target": 0.2}, "'lfu' is unknown; online: dare-auto"),
        ({"miss_target": 0.2, "lifetime": "5y"}, "only one of"),
        ({"miss_target": 0.0}, "--miss-target must be above 0"),
        ({"miss_target": math.nan}, "--miss-target must be above 0"),
        ({"miss_price": math.inf}, "--miss-price must be a finite"),
        ({"warm_up": -1}, "--warm-up must not be negative"),
        ({"capacity": "0"}, "--capacity must be above 0"),
        ({"max_object_size": "0"}, "--max-object-size must be above 0"),
        ({"history": "lots"}, "--history: 'lots' is not a size"),
    ],
)
def test_a_bad_value_names_its_flag(flags, cause):
    with pytest.raises((PolicyError, InputError), match=cause):
        CacheFlags(**flags).settings(PolicySettings())


def test_an_offline_policy_cannot_serve():
    with pytest.raises(PolicyError, match="only in simulation"):
        build_policy(PolicySettings(name="fif"))
