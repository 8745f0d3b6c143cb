"""The figures behind the status page, with enough history that it opens on full charts."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from flashemu.wear import whole_life_s
from proxy.admin.running_cache import RunningCache, release
from proxy.admin.tradeoff import Tradeoff
from proxy.outcomes import Result

# Each span of time that the page offers, with the seconds between its samples.
SPANS_S = {300: 2, 3600: 20, 86_400: 600}
_MOST_WEAR_CELLS = 1024


class Sample(NamedTuple):
    """Totals since the start."""

    time_s: float
    requests: int
    cacheable: int
    misses: int
    host_damage: float
    cleaning_damage: float
    disk_bytes: int


class StatusBoard:
    def __init__(self, cache: RunningCache) -> None:
        self._cache = cache
        first = self._sample()
        self._history = {
            span_s: deque([first], maxlen=span_s // step_s + 1)
            for span_s, step_s in SPANS_S.items()
        }

    def record(self) -> None:
        """Call about once a second."""
        sample = self._sample()
        for span_s, samples in self._history.items():
            if sample.time_s - samples[-1].time_s >= SPANS_S[span_s]:
                samples.append(sample)

    def _sample(self) -> Sample:
        cache = self._cache
        counters, stats = cache.server.counters, cache.device.stats()
        return Sample(
            cache.server.now_s(),
            sum(totals.requests for totals in counters.results.values()),
            counters.policy_hits + counters.policy_misses,
            counters.policy_misses,
            stats.host_damage - cache.at_start.host_damage,
            stats.cleaning_damage - cache.at_start.cleaning_damage,
            stats.disk_bytes_written - cache.at_start.disk_bytes_written,
        )

    def report(self, span_s: int) -> dict[str, object]:
        cache = self._cache
        counters, stats = cache.server.counters, cache.device.stats()
        status = cache.policy.status()
        now, device = self._sample(), cache.device
        tradeoff = Tradeoff.of(status, device)
        samples = list(self._history[span_s])
        # The last sample from before the span gives its first interval a start.
        outside = sum(sample.time_s <= now.time_s - span_s for sample in samples)
        return {
            "version": release(),
            "listen": cache.server.url,
            "policy": cache.policy_name,
            "curve": cache.device.curve.spec.partition(":")[0],
            "uptime_s": now.time_s - cache.started_s,
            "draining": cache.server.draining,
            "warming_up": status.warming_up,
            "target_unreachable": status.target_unreachable,
            "miss_target": status.miss_target,
            "damage_budget_per_s": _finite(status.damage_budget_per_s),
            "tradeoff": [point._asdict() for point in tradeoff.points],
            "present": tradeoff.present and tradeoff.present._asdict(),
            "history": [*samples[max(0, outside - 1) :], now],
            "results": {result: counters.results[result].requests for result in Result},
            "misses": counters.misses,
            "origin_errors": sum(counters.origin_errors.values()),
            "retention_bounds_s": counters.retention_s.bounds,
            "retention_counts": counters.retention_s.counts,
            "bypasses": counters.bypasses,
            "expiries": counters.expiries,
            "evictions": counters.evictions,
            "objects": stats.objects,
            "stored_bytes": stats.stored_bytes,
            "capacity_bytes": stats.capacity_bytes,
            "memory_objects": counters.memory_objects,
            "memory_bytes": counters.memory_bytes,
            "memory_capacity_bytes": counters.memory_capacity_bytes,
            "memory_hits": counters.memory_hits,
            "promotions": counters.promotions,
            "bytes_written": stats.bytes_written - cache.at_start.bytes_written,
            "write_amplification": stats.write_amplification,
            "remaining_life_s": _finite(stats.remaining_life_s),
            "whole_life_s": _finite(whole_life_s(stats)),
            "endurance_damage": device.curve.endurance(device.endurance_bytes),
            "disk_bytes_written": device.disk_bytes_since_opening,
            "write_budget_bytes_per_s": device.write_budget and device.write_budget.bytes_per_s,
            "write_budget_remaining_bytes": _finite(device.budget_remaining_bytes(now.time_s)),
            "dead": stats.dead,
            "blocks": stats.blocks,
            "retired_blocks": stats.retired_blocks,
            "endurance_cycles": stats.endurance_cycles,
            "mean_wear_cycles": stats.mean_wear_cycles,
            "max_wear_cycles": stats.max_wear_cycles,
            **_wear_map(cache.device.block_wear_cycles()),
        }


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def _wear_map(wear_cycles: list[float]) -> dict[str, object]:
    """Neighbouring blocks share a cell on a large device, and the most worn of them shows."""
    blocks_per_cell = math.ceil(len(wear_cycles) / _MOST_WEAR_CELLS)
    cells = np.maximum.reduceat(wear_cycles, np.arange(0, len(wear_cycles), blocks_per_cell))
    return {"blocks_per_cell": blocks_per_cell, "wear_cells": cells.tolist()}
