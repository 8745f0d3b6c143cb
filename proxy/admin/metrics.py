"""The Prometheus metrics. A scrape reads totals that are kept anyway, and visits no object.

Counters start from zero with the process, also those that the image remembers: after a crash the
image's totals step back a little, which Prometheus would take for a reset and a huge increase.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from flashemu.device import DeviceStats
from flashemu.nand import NandDevice
from flashemu.parsing.units import YEAR_S
from flashemu.wear import whole_life_s
from policies.base import PolicyStatus
from policies.tiers import Tier
from proxy.admin.running_cache import RunningCache, release
from proxy.admin.tradeoff import Tradeoff
from proxy.outcomes import Result
from proxy.telemetry.counters import Counters, Histogram
from proxy.telemetry.reloads import ReloadRecord

_PREDICTED_MISS_RATIOS = (0.01, 0.02, 0.03, *(n / 20 for n in range(1, 20)))


def build_registry(cache: RunningCache) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_CacheCollector(cache))
    ProcessCollector(namespace="darecache", registry=registry)
    return registry


class _CacheCollector(Collector):
    def __init__(self, cache: RunningCache) -> None:
        self._cache = cache

    def collect(self) -> Iterable[Metric]:
        cache = self._cache
        stats = cache.device.stats()
        yield from _traffic(cache.server.counters)
        yield from _decisions(cache.server.counters)
        yield from _tiers(cache.server.counters)
        yield from _reloads(cache.server.counters.reloads)
        status = cache.policy.status()
        yield from _objective(status)
        yield from _tradeoff(Tradeoff.of(status, cache.device))
        yield from _device_work(stats, cache.at_start)
        yield from _device_state(stats)
        yield from _real_disk(cache.device, cache.server.now_s())
        curve = GaugeMetricFamily(
            "darecache_damage_curve_info", "The curve that damage is counted by.", labels=["curve"]
        )
        curve.add_metric([cache.device.curve.spec.partition(":")[0]], 1)
        yield curve
        yield _counter(
            "access_log_dropped_lines",
            "Lines lost because the access log could not be written in time.",
            cache.access_log.dropped_lines if cache.access_log else 0,
        )
        info = GaugeMetricFamily(
            "darecache_build_info", "The release and the policy.", labels=["version", "policy"]
        )
        info.add_metric([release(), cache.policy_name], 1)
        yield info


def _traffic(counters: Counters) -> Iterator[Metric]:
    results = counters.results
    yield _counters(
        "requests",
        "Requests, each counted once, by how it was answered.",
        "result",
        {result: totals.requests for result, totals in results.items()},
    )
    yield _counters(
        "response_bytes",
        "Bytes of bodies sent to clients.",
        "result",
        {result: totals.body_bytes for result, totals in results.items()},
    )
    latency = HistogramMetricFamily(
        "darecache_request_duration_seconds",
        "Time from a request's header to the response's.",
        labels=["result"],
    )
    for result, totals in results.items():
        latency.add_metric([result], _buckets(totals.latency_s), totals.latency_s.total)
    yield latency
    yield _counter(
        "collapsed_requests",
        "Requests answered from a fetch that another request began.",
        results[Result.COLLAPSED].requests,
    )
    yield _counter("origin_requests", "Requests sent to upstreams.", counters.origin_requests)
    yield _counters(
        "origin_errors",
        "Requests to upstreams that failed.",
        "kind",
        dict(counters.origin_errors.items()),
    )
    yield _gauge("open_connections", "Connections from clients.", counters.open_connections)
    yield _gauge("pending_fetches", "Fetches from upstreams under way.", counters.pending_fetches)
    yield _gauge(
        "upstream_queued_requests",
        "Requests that wait for a connection to an upstream.",
        counters.queued_requests,
    )
    yield _counter(
        "upstream_turned_away",
        "Requests for which an upstream's cap or the limit on files left no connection.",
        counters.turned_away,
    )
    yield _gauge("buffered_bytes", "Bytes held for or from slow clients.", counters.buffered_bytes)
    yield _counter(
        "shed_clients",
        "Clients dropped to keep within limits.buffer_memory.",
        counters.shed_clients,
    )


def _decisions(counters: Counters) -> Iterator[Metric]:
    yield _counter(
        "cacheable_requests",
        "Requests that the policy saw. The miss ratio is misses over these.",
        counters.policy_hits + counters.policy_misses,
    )
    yield _counters(
        "misses",
        "Cacheable requests whose body was not stored, by why not.",
        "cause",
        dict(counters.misses.items()),
    )
    yield HistogramMetricFamily(
        "darecache_retention_seconds",
        "The retention of each write.",
        buckets=_buckets(counters.retention_s),
        sum_value=counters.retention_s.total,
    )
    yield _counter("bypasses", "Misses that the policy chose not to write.", counters.bypasses)
    yield _counter("refused_writes", "Writes the device could not take.", counters.refused_writes)
    yield _counter("expiries", "Objects whose retention ended.", counters.expiries)
    yield _counter("evictions", "Objects removed to make room.", counters.evictions)
    yield _counter("purged_objects", "Objects removed by a purge.", counters.purged)
    yield _counter(
        "invalidated_objects", "Objects removed by an unsafe method.", counters.invalidated
    )


def _tiers(counters: Counters) -> Iterator[Metric]:
    flash_hits = counters.policy_hits - counters.memory_hits
    yield _counters(
        "hits",
        "Cacheable requests whose body was stored, by the tier that it lived in.",
        "tier",
        {Tier.MEMORY: counters.memory_hits, Tier.FLASH: flash_hits},
    )
    yield _counter("promotions", "Objects moved from memory to flash.", counters.promotions)
    yield _counter(
        "unchanged_refetches",
        "Responses stored by a new header alone, as their body was the stored one.",
        counters.unchanged_refetches,
    )
    yield _gauge("memory_objects", "Objects that live only in memory.", counters.memory_objects)
    yield _gauge(
        "memory_bytes",
        "Bytes in the memory tier, with overheads and copies of objects on flash.",
        counters.memory_bytes,
    )
    yield _gauge("memory_capacity_bytes", "The memory tier's size.", counters.memory_capacity_bytes)


def _reloads(record: ReloadRecord) -> Iterator[Metric]:
    yield _counters(
        "reloads",
        "Reloads of the configuration: applied, or what was wrong.",
        "result",
        dict(record.totals.items()),
    )
    yield _gauge("last_reload_failed", "1 if the latest reload was refused.", record.last_failed)
    waiting = GaugeMetricFamily(
        "darecache_restart_needed", "1 for each key that a reload could not change.", labels=["key"]
    )
    for key in record.needs_restart:
        waiting.add_metric([key], 1)
    yield waiting


def _objective(status: PolicyStatus) -> Iterator[Metric]:
    yield _gauge("miss_target_ratio", "The miss ratio aimed at, or NaN.", status.miss_target)
    yield _gauge("miss_price", "Damage that a unit of miss is worth, or NaN.", status.miss_price)
    yield _gauge("space_price", "Damage that a byte-second is worth, or NaN.", status.space_price)
    yield _gauge(
        "damage_budget_per_second",
        "The rate of damage that the device's lifetime allows, or NaN.",
        status.damage_budget_per_s,
    )
    yield _gauge(
        "target_unreachable",
        "1 while the policy cannot meet its target.",
        status.target_unreachable,
    )
    yield _gauge("warming_up", "1 while the policy has too little evidence.", status.warming_up)


def _tradeoff(tradeoff: Tradeoff) -> Iterator[Metric]:
    predictions = {f"{ratio:.2f}": tradeoff.at(ratio) for ratio in _PREDICTED_MISS_RATIOS}
    for name, meaning, field in (
        ("flash_bytes_per_second", "Bytes programmed a second", "bytes_per_s"),
        ("life_seconds", "The life of a new device", "life_s"),
    ):
        family = GaugeMetricFamily(
            f"darecache_predicted_{name}",
            f"{meaning} if recent traffic were served at that miss ratio, or NaN.",
            labels=["miss_ratio"],
        )
        for label, point in predictions.items():
            family.add_metric([label], getattr(point, field) if point else math.nan)
        yield family
        value = tradeoff.present and getattr(tradeoff.present, field)
        yield _gauge(f"recent_{name}", f"{meaning}, as recent traffic was served, or NaN.", value)
    yield _gauge(
        "recent_miss_ratio",
        "The miss ratio of the traffic that the predictions rest on, or NaN.",
        tradeoff.present and tradeoff.present.miss_ratio,
    )


def _device_work(now: DeviceStats, start: DeviceStats) -> Iterator[Metric]:
    def gained(total: str) -> float:
        return float(getattr(now, total) - getattr(start, total))

    yield _counter("writes", "Objects written to flash.", gained("writes"))
    yield _counters(
        "written_bytes",
        "Bytes of objects written for the cache (host) and moved by cleaning.",
        "source",
        {"host": gained("bytes_written"), "cleaning": gained("cleaning_bytes")},
    )
    yield _counters(
        "damage",
        "Size times f(retention in seconds), summed over writes.",
        "source",
        {"host": gained("host_damage"), "cleaning": gained("cleaning_damage")},
    )
    yield _counter("erases", "Blocks erased.", gained("erases"))
    yield _counters(
        "device_busy_seconds",
        "Time that a real device would have been busy.",
        "operation",
        {name: gained(f"{name}_busy_s") for name in ("read", "program", "erase")},
    )
    yield _counter("corrupt_objects", "Objects that failed a checksum.", gained("corrupt_objects"))
    yield _counter(
        "image_errors", "Reads and writes of the image that failed.", gained("io_errors")
    )


def _real_disk(device: NandDevice, now_s: float) -> Iterator[Metric]:
    budget = device.write_budget
    yield _counter(
        "disk_written_bytes",
        "Bytes sent to the host's disk: bodies, headers, table, cleaning and learned state.",
        device.disk_bytes_since_opening,
    )
    yield _gauge(
        "write_budget_bytes_per_second",
        "The rate at which the write budget accrues, or NaN.",
        budget.bytes_per_s if budget else None,
    )
    yield _gauge(
        "write_budget_remaining_bytes",
        "What is unspent of the write budget, or NaN.",
        device.budget_remaining_bytes(now_s) if budget else None,
    )


def _device_state(stats: DeviceStats) -> Iterator[Metric]:
    yield _gauge("stored_objects", "Objects on flash.", stats.objects)
    yield _gauge("stored_bytes", "Bytes of objects on flash.", stats.stored_bytes)
    yield _gauge("capacity_bytes", "Bytes of objects that still fit in all.", stats.capacity_bytes)
    yield _gauge(
        "write_amplification_ratio",
        "Bytes programmed for each byte written, over the device's life.",
        stats.write_amplification,
    )
    yield _gauge(
        "wear_mean_cycles", "Mean wear of a block, in rated cycles.", stats.mean_wear_cycles
    )
    yield _gauge("wear_max_cycles", "Wear of the most worn block.", stats.max_wear_cycles)
    yield _gauge("endurance_cycles", "Wear at which a block retires.", stats.endurance_cycles)
    yield _gauge("blocks", "Erase blocks, the retired included.", stats.blocks)
    yield _gauge("retired_blocks", "Erase blocks that are worn out.", stats.retired_blocks)
    yield _gauge(
        "projected_life_seconds",
        "Time left at the wear rate of about the last day; +Inf without wear.",
        stats.remaining_life_s,
    )
    life_s = whole_life_s(stats)
    yield _gauge(
        "wear_per_year_ratio",
        "The share of its endurance that the device uses in a year, at that rate; NaN if worn out.",
        YEAR_S / life_s if life_s else None,
    )
    yield _gauge("device_dead", "1 once the device can store nothing more.", stats.dead)


def _counter(name: str, meaning: str, value: float) -> Metric:
    return CounterMetricFamily(f"darecache_{name}", meaning, value=value)


def _counters(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = CounterMetricFamily(f"darecache_{name}", meaning, labels=[label])
    for label_value, value in values.items():
        family.add_metric([label_value], value)
    return family


def _gauge(name: str, meaning: str, value: float | None) -> Metric:
    return GaugeMetricFamily(f"darecache_{name}", meaning, math.nan if value is None else value)


def _buckets(histogram: Histogram) -> list[tuple[str, float]]:
    bounds = map(floatToGoString, (*histogram.bounds, math.inf))
    return list(zip(bounds, accumulate(histogram.counts), strict=True))
