"""Everything that chooses and tunes an online policy."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum

from flashemu.damage import QUADRATIC, DamageCurve
from policies.base import Objective, PolicyError

WARM_UP_RETENTION_S = 60.0
"""The least for which a learning policy keeps each object during `warm_up_requests`."""


class RetentionLaw(StrEnum):
    EXPONENTIAL = "exponential"
    FIXED = "fixed"


class MissCost(StrEnum):
    """What one miss costs: 1, its size, or the time its fetch took."""

    REQUESTS = "requests"
    BYTES = "bytes"
    DELAY = "delay"


@dataclass(frozen=True, kw_only=True)
class PolicySettings:
    name: str = "dare-auto"
    capacity_bytes: float = math.inf
    curve: DamageCurve = QUADRATIC
    seed: int = 0

    miss_target: float | None = None
    miss_price: float | None = None
    lifetime_s: float | None = None
    miss_cost: MissCost = MissCost.REQUESTS
    device_bytes: float | None = None
    """Physical size over which `lifetime_s` spreads wear; the capacity when None."""
    write_budget_bytes_per_s: float | None = None
    """The rate at which the host's disk may be written. It limits any objective."""

    memory_bytes: int | None = None
    """The memory tier that a driver puts in front. None leaves its size to the driver."""

    measure_curve: bool = False
    """Measure what other prices would cost even where the objective has no need of it."""

    warm_up_requests: int = 0
    history_bytes: int = 64 * 2**20
    """Memory budget for what is remembered of past requests."""
    retention_law: RetentionLaw | None = None
    """None leaves it to the saved plan, or else to the paper's exponential law."""
    plan_text: str | None = None
    """The contents of a saved plan."""

    retention_s: float | None = None
    """The classic policies' one retention; the device's longest when None."""
    min_uses: int = 1
    max_object_bytes: float = math.inf

    @property
    def objective(self) -> Objective:
        return Objective(self.miss_target, self.miss_price, self.lifetime_s)

    def with_objective(self, objective: Objective) -> "PolicySettings":
        return replace(self, **objective._asdict())

    def __post_init__(self) -> None:
        if sum(value is not None for value in self.objective) > 1:
            raise PolicyError("give only one of --miss-target, --miss-price and --lifetime")
        if self.miss_target is not None and not 0 < self.miss_target <= 1:
            raise PolicyError(
                f"--miss-target must be above 0 and at most 1, not {self.miss_target}"
            )
        for flag, value in (
            ("--miss-price", self.miss_price),
            ("--lifetime", self.lifetime_s),
            ("--write-budget", self.write_budget_bytes_per_s),
            ("--retention", self.retention_s),
            ("--min-uses", self.min_uses),
            ("--history", self.history_bytes),
        ):
            if value is not None and not 0 < value < math.inf:
                raise PolicyError(f"{flag} must be a finite number above 0, not {value}")
        for flag, value in (
            ("--warm-up", self.warm_up_requests),
            ("--seed", self.seed),
            ("--memory", self.memory_bytes or 0),
        ):
            if value < 0:
                raise PolicyError(f"{flag} must not be negative, but is {value}")
        for flag, size_bytes in (
            ("--capacity", self.capacity_bytes),
            ("--max-object-size", self.max_object_bytes),
            ("device_bytes", self.device_bytes),
        ):
            if size_bytes is not None and not size_bytes > 0:
                raise PolicyError(f"{flag} must be above 0")
