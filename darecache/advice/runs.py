"""One way to run a cache: its flags, and what a simulation of it gives."""

from array import array
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from darecache.flags.spelling import image_flags, size_flag
from flashemu.damage import DamageCurve
from flashemu.disk.budget import WriteBudget
from flashemu.ideal import IdealDevice
from flashemu.nand import NandDevice
from flashemu.settings import NandSettings
from loadgen.simulation.preparation import prepare
from loadgen.simulation.sampling import Sample, Sampler
from loadgen.simulation.simulator import simulate
from loadgen.workloads.base import WorkloadWithProgress
from policies.registry import build_policy
from policies.settings import PolicySettings
from policies.tiers import TieredPolicy
from proxy.service.service import SERVING_DEFAULTS


@dataclass(frozen=True, kw_only=True)
class Setup:
    capacity_bytes: int
    curve: DamageCurve
    policy: str = "lru"
    memory_bytes: int = 0
    budget: WriteBudget | None = None
    endurance_cycles: int | None = None
    conventional: bool = False
    """Another cache, which has no emulated device to clean."""

    def flags(self) -> list[str]:
        """For `serve`, all but the write budget, which is repeated as the user spelled it."""
        flags = ["--policy", self.policy, "--memory", size_flag(self.memory_bytes)]
        return flags + image_flags(self.curve, self.capacity_bytes, self.endurance_cycles)

    @property
    def image_bytes(self) -> int:
        spec = NandSettings(capacity_bytes=self.capacity_bytes).resolved()
        return spec.blocks * spec.slot_bytes


@dataclass(frozen=True)
class Estimate:
    """For the whole log, whatever sample it was taken from."""

    setup: Setup
    miss_ratio: float
    byte_miss_ratio: float
    bytes_written: int
    """Of objects."""
    disk_bytes_written: int
    """With headers, tables and cleaning."""


def estimate(
    setup: Setup, sample: Sample, whole: Sampler, on_requests: Callable[[int], None]
) -> Estimate:
    share, trace = sample.share, sample.trace
    settings = replace(
        SERVING_DEFAULTS,
        name=setup.policy,
        curve=setup.curve,
        capacity_bytes=max(1, round(share * setup.capacity_bytes)),
        memory_bytes=round(share * setup.memory_bytes),
        warm_up_requests=round(share * SERVING_DEFAULTS.warm_up_requests),
        history_bytes=max(1, round(share * SERVING_DEFAULTS.history_bytes)),
    )
    device, settings = _device(setup, settings, share)
    missed = array("i")
    watched = WorkloadWithProgress(trace, on_requests)
    workload, policy = prepare(watched, settings)
    if isinstance(policy, TieredPolicy) and share < 1:
        # Memory has shrunk and objects have not, so more of them would count as too large for it.
        largest_bytes = TieredPolicy(policy.flash, setup.memory_bytes).largest_bytes
        policy.largest_bytes = min(largest_bytes, policy.memory_bytes)
    result = simulate(workload, policy, device, on_miss=missed.append)
    misses = float(sample.request_weights[np.frombuffer(missed, np.intc)].sum())
    return Estimate(
        setup,
        min(1.0, misses / whole.requests),
        min(1.0, result.bytes_missed / share / whole.requested_bytes),
        round(result.device.bytes_written / share),
        round(result.device.disk_bytes_written / share),
    )


def exact_lru(setup: Setup, whole: Sampler) -> Estimate:
    """LRU is quick enough to be given every request, if memory can hold the objects."""
    settings = PolicySettings(name="lru", capacity_bytes=setup.capacity_bytes, curve=setup.curve)
    device = IdealDevice(setup.curve, setup.capacity_bytes)
    result = simulate(whole.workload, build_policy(settings), device)
    written = result.device.bytes_written, result.device.disk_bytes_written
    return Estimate(setup, result.miss_ratio, result.byte_miss_ratio, *written)


def corrected(guess: Estimate, lru_guess: Estimate, lru: Estimate) -> Estimate:
    """A sample that makes LRU miss too much or too little does much the same to any policy.

    It says nothing of the writes of a policy that leaves most misses unwritten.
    """

    def scaled(name: str) -> float:
        ours, guessed, true = (getattr(each, name) for each in (guess, lru_guess, lru))
        return float(true * (ours / guessed) if guessed else ours)

    ratios = (min(1.0, scaled(name)) for name in ("miss_ratio", "byte_miss_ratio"))
    written = guess.bytes_written, guess.disk_bytes_written
    if guess.bytes_written > lru_guess.bytes_written / 2 and not guess.setup.budget:
        written = round(scaled("bytes_written")), round(scaled("disk_bytes_written"))
    return Estimate(guess.setup, next(ratios), next(ratios), *written)


def _device(
    setup: Setup, settings: PolicySettings, share: float
) -> tuple[IdealDevice | NandDevice, PolicySettings]:
    if setup.conventional:
        return IdealDevice(setup.curve, settings.capacity_bytes), settings
    budget = setup.budget and replace(setup.budget, size_bytes=share * setup.budget.size_bytes)
    device = NandDevice(
        NandSettings(
            capacity_bytes=settings.capacity_bytes,
            curve=setup.curve,
            endurance_cycles=setup.endurance_cycles,
            write_budget=budget,
        )
    )
    return device, replace(
        settings,
        capacity_bytes=device.capacity_bytes,
        device_bytes=device.endurance_bytes,
        write_budget_bytes_per_s=budget.bytes_per_s if budget else None,
    )
