"""Writes a point of a comparison as the flags that give it."""

import math
import shlex
from dataclasses import replace

from darecache.comparison.results import NOMINAL_OBJECT_BYTES, Comparison
from darecache.flags.spelling import image_flags, size_flag
from flashemu.parsing.units import YEAR_S
from policies.registry import Feature, supports
from policies.settings import MissCost, PolicySettings
from policies.tiers import USUAL_OVERHEAD_BYTES


def _number(value: float) -> str:
    short = f"{value:.6g}".replace("e+", "e")
    return short if float(short) == value else repr(value)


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
        flags += ["--max-object-size", size_flag(settings.max_object_bytes)]
    return flags


def serve_command(comparison: Comparison, origin: str, write_budget: str | None) -> str:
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
    words = ["darecache", "serve", "--origin", origin, "--policy", settings.name]
    words += tuning_flags(settings)
    if settings.miss_cost is not MissCost.REQUESTS:
        words += ["--miss-cost", settings.miss_cost]
    if supports(settings.name, Feature.OBJECTIVE):
        words += ["--warm-up", str(settings.warm_up_requests)]
    if settings.memory_bytes or supports(settings.name, Feature.MEMORY_BY_DEFAULT):
        words += ["--memory", size_flag(settings.memory_bytes or 0)]
    if settings.history_bytes != PolicySettings().history_bytes:
        words += ["--history", size_flag(settings.history_bytes)]
    if write_budget:
        words += ["--write-budget", write_budget]
    return shlex.join(words + image_flags(settings.curve, capacity_bytes))
