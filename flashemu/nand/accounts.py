"""Turns a device's counts into its statistics."""

import math

import numpy as np
from numpy.typing import NDArray

from flashemu.device import DeviceStats
from flashemu.nand.blocks import Blocks
from flashemu.parsing.units import DAY_S
from flashemu.records import Totals


class WearRate:
    """Keeps the recent damage and running time in `Totals`, both fading over about a day."""

    def __init__(self, totals: Totals) -> None:
        self._totals = totals
        self._damage = totals.host_damage + totals.cleaning_damage
        self._since_s: float | None = None

    def update(self) -> None:
        """The first call starts the clock, so time spent switched off does not count."""
        totals = self._totals
        if totals.clock_s == -math.inf:
            return
        elapsed_s = 0.0 if self._since_s is None else totals.clock_s - self._since_s
        damage = totals.host_damage + totals.cleaning_damage
        kept = math.exp(-elapsed_s / DAY_S)
        weight = -math.expm1(-elapsed_s / DAY_S) * DAY_S / elapsed_s if elapsed_s else 1.0
        totals.recent_damage = totals.recent_damage * kept + (damage - self._damage) * weight
        totals.recent_s = totals.recent_s * kept + elapsed_s * weight
        self._damage, self._since_s = damage, totals.clock_s


def wear_cycles(blocks: Blocks) -> NDArray[np.float64]:
    return np.asarray(blocks.damage, dtype=np.float64) / blocks.cycle_damage


def device_stats(
    blocks: Blocks, totals: Totals, objects: int, stored_bytes: int, disk_bytes_written: int
) -> DeviceStats:
    spec, wear = blocks.spec, wear_cycles(blocks)
    erases = int(np.asarray(blocks.erases).sum())
    programmed_bytes = totals.bytes_written + totals.cleaning_bytes
    read_s, program_s, erase_s = spec.latencies_s
    busy_s = (
        read_s * totals.pages_read,
        program_s * math.ceil(programmed_bytes / spec.page_bytes),
        erase_s * erases,
    )
    damage_left = float(np.maximum(spec.endurance_cycles - wear, 0).sum()) * blocks.cycle_damage
    wearing = totals.recent_damage > 0 and totals.recent_s > 0
    life_s = damage_left / totals.recent_damage * totals.recent_s if wearing else math.inf
    return DeviceStats(
        capacity_bytes=blocks.capacity_bytes,
        device_bytes=spec.device_bytes,
        objects=objects,
        stored_bytes=stored_bytes,
        writes=totals.writes,
        bytes_written=totals.bytes_written,
        host_damage=totals.host_damage,
        expiries=totals.expiries,
        disk_bytes_written=disk_bytes_written,
        cleaning_damage=totals.cleaning_damage,
        cleaning_bytes=totals.cleaning_bytes,
        write_amplification=programmed_bytes / totals.bytes_written
        if totals.bytes_written
        else 1.0,
        erases=erases,
        busy_s=sum(busy_s),
        blocks=blocks.count,
        retired_blocks=blocks.count - blocks.good,
        mean_wear_cycles=float(wear.mean()),
        max_wear_cycles=float(wear.max()),
        corrupt_objects=totals.corrupt_objects,
        dead=blocks.dead,
        displaced_objects=totals.displaced_objects,
        io_errors=totals.io_errors,
        read_busy_s=busy_s[0],
        program_busy_s=busy_s[1],
        erase_busy_s=busy_s[2],
        endurance_cycles=spec.endurance_cycles,
        remaining_life_s=0.0 if blocks.dead else life_s,
    )
