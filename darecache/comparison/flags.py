"""Writes a point of a comparison as the flags that give it."""

import math
import shlex
import zlib
from dataclasses import replace

from darecache.comparison.results import NOMINAL_OBJECT_BYTES, Comparison
from flashemu.damage import NAMED_CURVES
from flashemu.parsing.units import YEAR_S
from policies.registry import Feature, supports
from policies.settings import MissCost, PolicySettings
from policies.tiers import USUAL_OVERHEAD_BYTES


def _number(value: float) -> str:
    short = f"{value:.6g}".replace("e+", "e")
    return short if float(short) == value else repr(value)


def _size(size_bytes: float) -> str:
    for power, unit in ((40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")):
        if size_bytes and size_bytes % 2**power == 0:
            return f"{int(size_bytes) >> power}{unit}"
    return str(int(size_bytes))


def tuning_flags(settings: PolicySettings) -> list[str]:
    """What sets one point of a policy's curve apart from the others."""
    flags = []
    if settings.miss_target:
        flags += ["--miss-target", _number(settings.miss_target)]
    if settings.miss_price:
        flags += ["--miss-price", _number(settings.miss_price)]
    if settings.lifetime_s:
        years = settings.lifetime_s / YEAR_S
        flags += ["--lifetime", f"{years:.0f}y" if years % 1 == 0 else _number(settings.lifetime_s)]
    if settings.retention_s:
        flags += ["--retention", _number(settings.retention_s)]
    if settings.min_uses > 1:
        flags += ["--min-uses", str(settings.min_uses)]
    if math.isfinite(settings.max_object_bytes):
        flags += ["--max-object-size", _size(settings.max_object_bytes)]
    return flags


def serve_command(comparison: Comparison, origin: str) -> str:
    settings, capacity_bytes = comparison.chosen.settings, comparison.device_bytes
    if comparison.counts_objects:
        # Damage grows with size, so the same decisions need a price that has grown as much.
        scale = NOMINAL_OBJECT_BYTES
        capacity_bytes *= scale
        settings = replace(settings, max_object_bytes=settings.max_object_bytes * scale)
        if settings.memory_bytes:
            memory_bytes = settings.memory_bytes * (scale + USUAL_OVERHEAD_BYTES)
            settings = replace(settings, memory_bytes=memory_bytes)
        if settings.miss_price and settings.miss_cost is MissCost.REQUESTS:
            settings = replace(settings, miss_price=settings.miss_price * scale)
    curve, capacity = settings.curve.spec, _size(capacity_bytes)
    words = ["darecache", "serve", "--origin", origin, "--policy", settings.name]
    words += tuning_flags(settings)
    if settings.miss_cost is not MissCost.REQUESTS:
        words += ["--miss-cost", settings.miss_cost]
    if supports(settings.name, Feature.OBJECTIVE):
        words += ["--warm-up", str(settings.warm_up_requests)]
    if settings.memory_bytes or supports(settings.name, Feature.MEMORY_BY_DEFAULT):
        words += ["--memory", _size(settings.memory_bytes or 0)]
    if settings.history_bytes != PolicySettings().history_bytes:
        words += ["--history", _size(settings.history_bytes)]
    # An image keeps its curve and capacity, and refuses others, so each pair has its own file.
    label = curve if curve in NAMED_CURVES else f"{zlib.crc32(curve.encode()):08x}"
    words += ["--damage", curve, "--capacity", capacity, "--flash", f"{label}-{capacity}.flash"]
    return shlex.join(words)
