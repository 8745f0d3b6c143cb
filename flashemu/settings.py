"""What can be chosen about a NAND device, and what follows when it is not."""

import dataclasses
import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from flashemu.damage import QUADRATIC, DamageCurve
from flashemu.disk.budget import WriteBudget
from flashemu.parsing.errors import InputError

_KIB, _MIB = 2**10, 2**20
_MOST_LEVELS = 64


class Cleaning(StrEnum):
    """Which block is cleaned next."""

    GREEDY = "greedy"
    FIFO = "fifo"
    COST_BENEFIT = "cost-benefit"


# The fields that are built into a device, by the flag that sets each.
_BUILT_IN = {
    "capacity_bytes": "--capacity",
    "curve": "--damage",
    "page_bytes": "--page-size",
    "pages_per_block": "--pages-per-block",
    "over_provisioning": "--over-provisioning",
    "metadata_space": "--metadata-space",
    "retention_levels_s": "--retention-levels",
    "endurance_cycles": "--endurance",
}


@dataclass(frozen=True, kw_only=True)
class NandSettings:
    """A field left as None is as the image has it, or else takes its default."""

    capacity_bytes: float | None = None
    curve: DamageCurve | None = None
    default_curve: DamageCurve = QUADRATIC
    """For a new device, if `curve` is None."""
    page_bytes: int | None = None
    pages_per_block: int | None = None
    over_provisioning: float | None = None
    """Physical space beyond the capacity, as a share of the capacity."""
    metadata_space: float | None = None
    """Room for metadata beside each block, as a share of the block."""
    cleaning: Cleaning | None = None
    retention_levels_s: tuple[float, ...] | None = None
    """The only retentions that can be programmed; empty for any."""
    endurance_cycles: float | None = None
    """Wear at which a block retires, in cycles at the longest retention."""
    latencies_s: tuple[float, float, float] | None = None
    """Of a page read, a page program and a block erase."""
    unit_size: bool = False
    """Sizes count objects, so a page holds one."""
    write_budget: WriteBudget | None = None
    """The most that may be sent to the host's disk. An image keeps its account, but not this."""

    def __post_init__(self) -> None:
        if self.capacity_bytes == math.inf:
            raise InputError("--capacity: the nand device cannot be unlimited; give a size")
        for flag, value, least, most in (
            ("--capacity", self.capacity_bytes, 1, 2**50),
            ("--page-size", self.page_bytes, 1, 16 * _MIB),
            ("--pages-per-block", self.pages_per_block, 1, 2**20),
            ("--over-provisioning", self.over_provisioning, 0.03, 4),
            ("--metadata-space", self.metadata_space, 0, 16),
            *(("--latencies", latency_s, 0, 60) for latency_s in self.latencies_s or ()),
        ):
            if value is not None and not least <= value <= most:
                raise InputError(f"{flag} must be from {least:,} to {most:,}, not {value:,}")
        for flag, value in (
            ("--endurance", self.endurance_cycles),
            *(("--retention-levels", level_s) for level_s in self.retention_levels_s or ()),
        ):
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{flag} must be finite and above 0, not {value}")
        if self.retention_levels_s:
            if len(self.retention_levels_s) > _MOST_LEVELS:
                raise InputError(f"--retention-levels takes at most {_MOST_LEVELS} levels")
            levels_s = tuple(sorted(set(self.retention_levels_s)))
            object.__setattr__(self, "retention_levels_s", levels_s)

    def resolved(self) -> "NandSpec":
        """These settings, with a default for each that is open."""
        capacity_bytes = int(self.capacity_bytes or 512 * _MIB)
        curve = self.curve or self.default_curve
        block_bytes = _usual_block_bytes(capacity_bytes, self.unit_size)
        page_bytes = self.page_bytes or _usual_page_bytes(block_bytes, self.unit_size)
        usual = NandSpec(
            capacity_bytes=capacity_bytes,
            curve=curve,
            page_bytes=page_bytes,
            pages_per_block=max(1, block_bytes // page_bytes),
            over_provisioning=0.5,
            # Either way a slot is whole pages of the host, which a slot astride them would waste.
            metadata_space=0.5 if block_bytes == 16 * _KIB else 0.375,
            cleaning=Cleaning.COST_BENEFIT,
            retention_levels_s=(),
            endurance_cycles=curve.rated_cycles,
            latencies_s=(50e-6, 600e-6, 3e-3),
        )
        given = self._given()
        given["capacity_bytes"] = capacity_bytes
        return dataclasses.replace(usual, **given)

    def laid_over(self, stored: "NandSpec", place: str) -> "NandSpec":
        """An image's settings with these on top, which must agree on all that is built in."""
        given = self._given()
        for name, flag in _BUILT_IN.items():
            built = getattr(stored, name)
            if (asked := given.pop(name, built)) != built:
                raise InputError(
                    f"{place} was made with {flag} {_as_flag(built)}, not {_as_flag(asked)}: "
                    "leave the flag out, or use a new file"
                )
        return dataclasses.replace(stored, **given)

    def _given(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(NandSpec)}
        return {name: value for name, value in values.items() if value is not None}


@dataclass(frozen=True, kw_only=True)
class NandSpec:
    """`NandSettings` with nothing left open."""

    capacity_bytes: int
    curve: DamageCurve
    page_bytes: int
    pages_per_block: int
    over_provisioning: float
    metadata_space: float
    cleaning: Cleaning
    retention_levels_s: tuple[float, ...]
    endurance_cycles: float
    latencies_s: tuple[float, float, float]

    WORKING_BLOCKS = 3
    """Beyond the over-provisioning: the blocks that are erased or half written at any time."""

    def __post_init__(self) -> None:
        geometry = f"--page-size {self.page_bytes} with --pages-per-block {self.pages_per_block}"
        if self.slot_bytes >= 2**32:
            raise InputError(f"{geometry} gives blocks of 4 GiB or more with their metadata")
        if self.blocks > 2**21:
            raise InputError(f"{geometry} gives {self.blocks:,} blocks; the most is {2**21:,}")
        longest_s = self.curve.longest_retention_s
        if max(self.retention_levels_s, default=0) > longest_s:
            raise InputError(
                f"--retention-levels: {max(self.retention_levels_s):.0f} s is beyond the damage "
                f"curve's longest retention, {longest_s:.0f} s"
            )

    @property
    def block_bytes(self) -> int:
        return self.page_bytes * self.pages_per_block

    @property
    def slot_bytes(self) -> int:
        """A block with its metadata space."""
        return self.block_bytes + int(self.block_bytes * self.metadata_space)

    @property
    def blocks(self) -> int:
        physical_bytes = self.capacity_bytes * (1 + self.over_provisioning)
        return math.ceil(physical_bytes / self.block_bytes) + self.WORKING_BLOCKS

    @property
    def device_bytes(self) -> int:
        return self.blocks * self.block_bytes

    def lasting(self, endurance_cycles: float) -> "NandSpec":
        """With at least this endurance."""
        endurance_cycles = max(endurance_cycles, self.endurance_cycles)
        return dataclasses.replace(self, endurance_cycles=endurance_cycles)


def _usual_block_bytes(capacity_bytes: int, unit_size: bool) -> int:
    """Blocks as large as a real part's, unless that leaves too few to sort writes into."""

    def block_bytes_for(blocks: int) -> int:
        return 1 << max(0, (capacity_bytes // blocks).bit_length() - 1)

    least, real = (4, 256) if unit_size else (16 * _KIB, 4 * _MIB)
    return min(max(least, min(block_bytes_for(1024), real), block_bytes_for(2**16)), 1024 * _MIB)


def _usual_page_bytes(block_bytes: int, unit_size: bool) -> int:
    if unit_size:
        return 1
    return 16 * _KIB if block_bytes >= 4 * _MIB else 4 * _KIB


def _as_flag(value: object) -> str:
    if isinstance(value, DamageCurve):
        return value.spec
    if isinstance(value, tuple):
        return ",".join(map(_as_flag, value)) or "any"
    return f"{value:.15g}"
