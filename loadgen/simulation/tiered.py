"""Carries out the decisions of a policy with a memory tier, as the proxy's store does."""

from collections.abc import Callable, Sequence

from flashemu.device import Device, WriteRefusedError
from policies.base import Bypass
from policies.tiers import Changes, Evict, Tier, TieredPolicy


class TieredCache:
    """Memory needs no model of its own: the policy knows what it holds."""

    def __init__(
        self,
        policy: TieredPolicy,
        device: Device,
        names: Sequence[str],
        sizes: Sequence[int],
        on_write: Callable[[int, float], None],
    ) -> None:
        """`on_write` is given the key and the retention of each write to flash."""
        self._policy = policy
        self._device = device
        self._names, self._sizes = names, sizes
        self._on_write = on_write
        self._capacity_bytes = device.capacity_bytes
        if device.write_budget is not None:
            policy.write_allowance = device.write_allowance_bytes

    def request(self, key: int, now_s: float) -> Tier | None:
        """The tier that had the object, if either did."""
        policy, device = self._policy, self._device
        if now_s >= device.next_loss_s:
            for lost, _ in device.collect(now_s):
                policy.on_removed(lost, now_s)
        tier = Tier.MEMORY if key in policy else Tier.FLASH if device.holds(key, now_s) else None
        if tier is None:
            self._miss(key, now_s)
        else:
            self._carry_out(policy.on_hit(key, now_s), now_s)
        if device.capacity_bytes != self._capacity_bytes:
            self._capacity_bytes = device.capacity_bytes
            self._carry_out(policy.resize(self._capacity_bytes, now_s), now_s)
        while policy.flash.work_due:
            policy.flash.work(now_s)
        return tier

    def _miss(self, key: int, now_s: float) -> None:
        policy = self._policy
        placement = policy.on_miss(key, self._sizes[key], now_s, self._names[key])
        if isinstance(placement, Bypass):
            return
        self._carry_out(placement.changes, now_s)
        if placement.tier is Tier.MEMORY:
            self._carry_out(policy.on_arrived(key, policy.usual_overhead_bytes, now_s), now_s)
        elif not self._write(key, placement.retention_s, now_s):
            policy.on_removed(key, now_s)

    def _carry_out(self, changes: Changes, now_s: float) -> None:
        for change in changes:
            if isinstance(change, Evict):
                self._device.trim(change.key)
            else:
                self._policy.on_promoted(change.key, self._write(*change, now_s), now_s)

    def _write(self, key: int, retention_s: float, now_s: float) -> bool:
        try:
            retention_s = self._device.write(key, self._sizes[key], retention_s, now_s)
        except WriteRefusedError:
            return False
        self._on_write(key, retention_s)
        return True
