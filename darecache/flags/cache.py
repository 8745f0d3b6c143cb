"""The flags that choose and tune a policy. One that is not given is None."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from darecache.flags.groups import parsed
from flashemu.damage_spec import parse_damage
from flashemu.disk.budget import WriteBudget, parse_write_budget
from flashemu.parsing.textfile import read_text
from flashemu.parsing.units import parse_duration, parse_size
from policies.base import PolicyError
from policies.registry import Feature, names_with, supports
from policies.settings import MissCost, PolicySettings, RetentionLaw

_NEEDS = {
    "miss_target": Feature.OBJECTIVE,
    "miss_price": Feature.OBJECTIVE,
    "lifetime": Feature.OBJECTIVE,
    "miss_cost": Feature.OBJECTIVE,
    "warm_up": Feature.OBJECTIVE,
    "history": Feature.ONLINE,
    "retention_law": Feature.PLAN,
    "plan": Feature.PLAN,
    "retention": Feature.FIXED_RETENTION,
    "min_uses": Feature.FIXED_RETENTION,
}
_PLANNERS = ", ".join(names_with(Feature.PLAN))
_CLASSICS = " and ".join(", ".join(names_with(Feature.FIXED_RETENTION)).rsplit(", ", 1))

POLICY_SECTION = "The cache and its policy"
ONLINE_POLICIES_HELP = (
    "The policy decides what to store, and for how long. dare-auto learns that from "
    "traffic, dare-delta is the research paper's policy for steady traffic, and "
    f"{_CLASSICS} are conventional."
)
WARM_UP_HELP = (
    "During the first N requests, while the policy has little to learn from, keep "
    "every cacheable response for at least a minute."
)
SIMULATED_MISS_COST_HELP = "What to count misses in: requests or bytes. [default: requests]"
DAMAGE_HELP = (
    "The damage curve, which says how much a write wears the emulated flash for its "
    "retention, the time that it must last. It is flat (an ordinary SSD), nand (from "
    "published measurements), the paper's linear, quadratic or cubic, "
    "poly:a1,a2,... or a CSV file."
)


def _option(metavar: str | None, help_text: str) -> Any:
    return typer.Option(metavar=metavar, help=help_text, rich_help_panel=POLICY_SECTION)


CapacityFlag = Annotated[
    str | None,
    _option(
        "SIZE",
        "How many bytes of objects the cache holds, or with --unit-size how many "
        "objects. [default: unlimited]",
    ),
]
DamageFlag = Annotated[
    str | None,
    _option(
        "CURVE",
        f"{DAMAGE_HELP} [default: quadratic]",
    ),
]
WriteBudgetFlag = Annotated[
    str | None,
    _option(
        "SIZE/TIME", "The most that may be written to the real disk, such as 50GB/day or 600TB/5y."
    ),
]
MemoryFlag = Annotated[
    str | None,
    _option(
        "SIZE",
        "The size of a memory tier in front of flash, or 0 for none. [default: 0]",
    ),
]
MissTargetFlag = Annotated[
    float | None,
    _option(
        "RATIO",
        "Aim for this miss ratio, such as 0.2, with the least wear. Give at most one of "
        "--miss-target, --miss-price and --lifetime.",
    ),
]
MissPriceFlag = Annotated[
    float | None,
    _option(
        "DAMAGE",
        "Accept this much damage to avoid one miss. `darecache compare` finds the price "
        "for a miss ratio.",
    ),
]
LifetimeFlag = Annotated[
    str | None,
    _option(
        "DURATION",
        "Get the most hits at a rate of wear that lets the device last this long, such "
        "as 5y. The capacity must be finite.",
    ),
]
MissCostFlag = Annotated[
    MissCost | None,
    _option(
        "UNIT",
        "What to count misses in: requests, bytes or delay (the time spent fetching). "
        "[default: requests]",
    ),
]
RetentionLawFlag = Annotated[
    RetentionLaw | None,
    _option(
        "LAW",
        f"Whether {_PLANNERS} draws each retention at random around the planned time "
        "(exponential), or uses that time itself (fixed). A saved plan brings its own "
        "law. [default: exponential]",
    ),
]


def parse_capacity(text: str) -> float:
    return math.inf if text.strip().lower() == "unlimited" else parse_size(text)


@dataclass(frozen=True)
class CacheFlags:
    policy: Annotated[
        str | None,
        _option(
            "NAME",
            f"{ONLINE_POLICIES_HELP} The offline policies know every future request: fif "
            "evicts what is needed farthest in the future, dare also retains each object "
            "only until its last use, and dare-exact finds the least damage at the fewest "
            f"misses. [default: {PolicySettings.name}]",
        ),
    ] = None
    capacity: CapacityFlag = None
    write_budget: WriteBudgetFlag = None
    memory: MemoryFlag = None
    damage: DamageFlag = None
    miss_target: MissTargetFlag = None
    miss_price: MissPriceFlag = None
    lifetime: LifetimeFlag = None
    miss_cost: MissCostFlag = None
    warm_up: Annotated[
        int | None,
        _option("N", f"{WARM_UP_HELP} [default: 0]"),
    ] = None
    history: Annotated[
        str | None,
        _option(
            "SIZE", "The memory that the policy may use to remember past requests. [default: 64MiB]"
        ),
    ] = None
    retention_law: RetentionLawFlag = None
    plan: Annotated[
        Path | None,
        _option(
            "FILE", f"Follow a plan that `darecache plan --out` saved. This selects {_PLANNERS}."
        ),
    ] = None
    retention: Annotated[
        str | None,
        _option(
            "DURATION",
            f"How long the flash must keep each write under {_CLASSICS}. Without this, it is "
            "the longest that the device offers.",
        ),
    ] = None
    min_uses: Annotated[
        int | None,
        _option(
            "N", f"Under {_CLASSICS}, store an object only from its Nth request on. [default: 1]"
        ),
    ] = None
    max_object_size: Annotated[
        str | None, _option("SIZE", "Do not store objects larger than this.")
    ] = None

    def settings(self, defaults: PolicySettings) -> PolicySettings:
        """`defaults`, with every flag that was given laid over it."""
        name = self.policy or (names_with(Feature.PLAN)[0] if self.plan else defaults.name)
        budget = self.budget()
        given: dict[str, Any] = {
            "name": name,
            "capacity_bytes": parsed("--capacity", parse_capacity, self.capacity),
            "memory_bytes": parsed("--memory", parse_size, self.memory),
            "curve": parsed("--damage", parse_damage, self.damage),
            "write_budget_bytes_per_s": budget and budget.bytes_per_s,
            "miss_target": self.miss_target,
            "miss_price": self.miss_price,
            "lifetime_s": parsed("--lifetime", parse_duration, self.lifetime),
            "miss_cost": self.miss_cost,
            "warm_up_requests": self.warm_up,
            "history_bytes": parsed("--history", parse_size, self.history),
            "retention_law": self.retention_law,
            "plan_text": read_text(self.plan) if self.plan else None,
            "retention_s": parsed("--retention", parse_duration, self.retention),
            "min_uses": self.min_uses,
            "max_object_bytes": parsed("--max-object-size", parse_size, self.max_object_size),
        }
        laid_over = {field: value for field, value in given.items() if value is not None}
        settings = dataclasses.replace(defaults, **laid_over)
        self._refuse_ignored(name)
        return settings

    def budget(self) -> WriteBudget | None:
        return parsed("--write-budget", parse_write_budget, self.write_budget)

    def _refuse_ignored(self, name: str) -> None:
        for field, feature in _NEEDS.items():
            # `--warm-up 0` passes: having no warm-up is just what the other policies do.
            if not supports(name, feature) and getattr(self, field):
                raise PolicyError(
                    f"--{field.replace('_', '-')} does not apply to {name}; "
                    f"it needs --policy {' or '.join(names_with(feature))}"
                )
