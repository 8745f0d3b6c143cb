"""The interface through which the simulator and the proxy drive every online policy.

For each cacheable request the driver first reports what the device has lost (`on_removed`), then
calls `on_hit` or `on_miss`. It carries out a decision by trimming the victims and writing the
object. A policy counts the bytes that it believes stored, and has already forgotten the victims
that it returns. Keys are integers in [0, 2**64). Time never runs backwards, and has no set zero.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple


class PolicyError(ValueError):
    """Settings, a plan or a saved state that cannot be used. The message names the cause."""


class Bypass(Enum):
    """Why a missed object is not written."""

    TOO_LARGE = "too-large"
    TOO_FEW_USES = "too-few-uses"
    NOT_WORTH_WEAR = "not-worth-wear"
    NOT_WORTH_SPACE = "not-worth-space"
    OVER_BUDGET = "write-budget"


# A bare tuple, because building a named one costs a fifth of the simulator's time for a request.
Decision = tuple[float, Sequence[int]] | Bypass
"""Either (retention in seconds, keys to evict first), or the reason to write nothing."""


class Objective(NamedTuple):
    """Named as in `PolicySettings`; at most one is set."""

    miss_target: float | None = None
    miss_price: float | None = None
    lifetime_s: float | None = None

    def __str__(self) -> str:
        flags = ("--miss-target", "--miss-price", "--lifetime")
        pairs = zip(flags, self, strict=True)
        return " ".join(f"{flag} {value:.12g}" for flag, value in pairs if value is not None)


class CurvePoint(NamedTuple):
    """What recent traffic costs at one miss price."""

    miss_price: float
    miss_ratio: float
    """By the policy's miss cost: of requests, of bytes or of fetch time."""
    bytes_per_s: float
    """The bodies written, without headers or cleaning."""
    damage_per_s: float


@dataclass(frozen=True)
class PolicyStatus:
    """What a policy is aiming at. None where it has no such notion."""

    miss_target: float | None = None
    miss_price: float | None = None
    """The damage that one unit of miss cost is worth: a request, a byte or a second."""
    space_price: float | None = None
    """The damage that holding one byte for one second is worth."""
    damage_budget_per_s: float | None = None
    target_unreachable: bool = False
    warming_up: bool = False
    plan_unused: bool = False
    """A saved plan has named none of the many objects missed so far."""
    curve: tuple[CurvePoint, ...] = ()
    """What other prices would cost, from the lowest price up."""
    present: CurvePoint | None = None
    """What the cache has really done over the same stretch of traffic."""


class Policy(ABC):
    work_due = False
    """Set while `work` has something to do. Drivers look after every miss."""

    @abstractmethod
    def on_hit(self, key: int, now_s: float) -> None:
        """A request found the object stored."""

    @abstractmethod
    def on_miss(
        self,
        key: int,
        size_bytes: int,
        now_s: float,
        name: str = "",
        delay_s: float = 1.0,
        useful_s: float = math.inf,
    ) -> Decision:
        """Decide on an object that is not stored.

        `name` is what a saved plan calls it, `delay_s` how long its fetch took, and `useful_s`
        how long the copy can be of any use: no retention exceeds that.
        """

    @abstractmethod
    def on_removed(self, key: int, now_s: float) -> None:
        """The object expired, was purged or could not be written. Unknown keys are ignored."""

    @abstractmethod
    def adopt(self, key: int, size_bytes: int, deadline_s: float, now_s: float) -> None:
        """Count an object that is on the device already, as at start-up. `resize` then follows."""

    @abstractmethod
    def resize(self, capacity_bytes: float, now_s: float) -> Sequence[int]:
        """Take a new capacity, and return the keys to evict to fit it."""

    def on_memory_request(  # noqa: B027
        self, key: int, size_bytes: int, now_s: float, delay_s: float, hit: bool
    ) -> None:
        """Count a request for an object that is not on flash, and is not to be written now.

        With a memory tier, this takes the place of most calls of `on_miss`. `hit` says whether
        memory had the object, so that the request is no miss.
        """

    def on_offer(
        self, key: int, size_bytes: int, now_s: float, name: str, delay_s: float, useful_s: float
    ) -> Decision:
        """Decide on an object in memory, whose requests `on_memory_request` has already told of.

        A policy that overrides neither sees each offer as a miss.
        """
        return self.on_miss(key, size_bytes, now_s, name, delay_s, useful_s)

    def work(self, now_s: float) -> None:
        """Do a slice of deferred work, a few milliseconds at most, away from the request path."""
        self.work_due = False

    def set_write_allowance(self, remaining_bytes: float, now_s: float) -> None:  # noqa: B027
        """How much of the write budget is unspent, by the driver's count of real bytes.

        A driver with a budget says so before each `on_miss`, and enforces the limit itself. The
        figure shows a policy what headers and cleaning add to its writes, so that it can pace them.
        """

    def set_write_budget(self, bytes_per_s: float) -> None:  # noqa: B027
        """The write budget that the policy was built with has a new rate."""

    def set_objective(self, objective: Objective, now_s: float) -> None:
        """Pursue another objective, and forget nothing. On `PolicyError` nothing has changed."""
        if objective != Objective():
            raise PolicyError("this policy takes no objective")

    def status(self) -> PolicyStatus:
        return PolicyStatus()

    def save(self) -> bytes | None:
        """What the policy has learned, in a versioned form; None if it learns nothing."""
        return None

    def save_in_slices(self) -> Iterator[bytes]:
        """`save`, in pieces to be joined. Each is quick, and requests may run between them."""
        saved = self.save()
        if saved is not None:
            yield saved

    def restore(self, saved: bytes, now_s: float) -> None:
        """Take back what `save` gave, before any `adopt`. On `PolicyError` nothing has changed."""
        raise PolicyError("this policy keeps no learned state")
