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
from policies.registry import ONLINE_POLICIES, Feature, names_with, offline_names, supports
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


def _option(metavar: str | None, help_text: str) -> Any:
    return typer.Option(metavar=metavar, help=help_text, rich_help_panel="Cache")


CapacityFlag = Annotated[
    str | None,
    _option("SIZE", "Bytes of objects (512MiB); in simulation also a count, or unlimited."),
]
DamageFlag = Annotated[
    str | None,
    _option(
        "CURVE",
        "flat (an ordinary SSD), nand (measured), linear, quadratic, cubic, poly:a1,a2,… or a CSV. "
        "Default: quadratic, but in serve nand, or flat with --write-budget.",
    ),
]
WriteBudgetFlag = Annotated[
    str | None,
    _option("SIZE/TIME", "The most that may be written to the real disk: 50GB/day, 600TB/5y."),
]
MemoryFlag = Annotated[
    str | None,
    _option(
        "SIZE",
        "A memory tier in front of flash; 0 is none. Default: none, but for dare-auto in serve "
        "an eighth of the capacity, at most 64MiB.",
    ),
]
MissTargetFlag = Annotated[float | None, _option("RATIO", "Objective: the long-run miss ratio.")]
MissPriceFlag = Annotated[
    float | None, _option("DAMAGE", "Objective: the damage that one miss is worth.")
]
LifetimeFlag = Annotated[
    str | None, _option("DURATION", "Objective: how long the device must last (5y).")
]
MissCostFlag = Annotated[
    MissCost | None, _option(None, "What a miss costs: 1 (default), its size, or its fetch time.")
]
RetentionLawFlag = Annotated[
    RetentionLaw | None, _option(None, f"{_PLANNERS}: draw retentions (default), or fix them.")
]


def parse_capacity(text: str) -> float:
    return math.inf if text.strip().lower() == "unlimited" else parse_size(text)


@dataclass(frozen=True)
class CacheFlags:
    policy: Annotated[
        str | None,
        _option(
            "NAME",
            f"{', '.join(ONLINE_POLICIES)} (default: {PolicySettings.name}); "
            f"in simulation also {', '.join(offline_names())}.",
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
        _option("REQUESTS", "Keep everything a minute for this long (serve: 1000, else 0)."),
    ] = None
    history: Annotated[
        str | None, _option("SIZE", "Memory for what is remembered of past requests (64MiB).")
    ] = None
    retention_law: RetentionLawFlag = None
    plan: Annotated[Path | None, _option("FILE", f"{_PLANNERS}: a plan saved by `plan`.")] = None
    retention: Annotated[
        str | None, _option("DURATION", "Classic policies: the retention (default: the longest).")
    ] = None
    min_uses: Annotated[
        int | None, _option("N", "Classic policies: write from the Nth request on.")
    ] = None
    max_object_size: Annotated[str | None, _option("SIZE", "Store nothing larger.")] = None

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
