"""The flags that shape the nand device. One that is not given is None."""

import dataclasses
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from darecache.flags.groups import parsed
from darecache.help import DEVICE
from flashemu.damage import DamageCurve
from flashemu.disk.budget import WriteBudget
from flashemu.parsing.errors import InputError
from flashemu.parsing.units import parse_duration, parse_size
from flashemu.settings import Cleaning, NandSettings


def _option(metavar: str | None, help_text: str) -> Any:
    return typer.Option(metavar=metavar, help=help_text, rich_help_panel=DEVICE)


@dataclass(frozen=True)
class DeviceFlags:
    page_size: Annotated[
        str | None,
        _option(
            "SIZE", "The size of a flash page. Without this, it is chosen to suit the capacity."
        ),
    ] = None
    pages_per_block: Annotated[
        int | None,
        _option(
            "N", "The pages in an erase block. Without this, it is chosen to suit the capacity."
        ),
    ] = None
    over_provisioning: Annotated[
        str | None,
        _option(
            "SHARE",
            "Spare flash beyond the capacity, as a share of it, such as 0.28 or 28%. "
            "[default: 0.5]",
        ),
    ] = None
    metadata_space: Annotated[
        str | None,
        _option(
            "SHARE",
            "Room for response headers beside each block, as a share of the block. Without "
            "this, it is 0.375, or 0.5 for a capacity under 32MiB.",
        ),
    ] = None
    cleaning: Annotated[
        Cleaning | None,
        _option(
            "RULE",
            "Which block garbage collection cleans next: the emptiest (greedy), the oldest "
            "(fifo), or by both (cost-benefit). [default: cost-benefit]",
        ),
    ] = None
    retention_levels: Annotated[
        str | None,
        _option(
            "LIST", "Let the device offer only these retentions, such as 1h,1d,30d. [default: any]"
        ),
    ] = None
    endurance: Annotated[
        float | None,
        _option(
            "CYCLES",
            "How many writes at the longest retention wear a block out. Without this, the "
            "damage curve's rating is used.",
        ),
    ] = None
    latencies: Annotated[
        str | None,
        _option(
            "LIST",
            "The times to read a page, write a page and erase a block. They are counted, and "
            "never waited for. [default: 50us,600us,3ms]",
        ),
    ] = None

    def given(self) -> list[str]:
        """The flags that were set, as they are typed."""
        values = dataclasses.asdict(self)
        return [f"--{name.replace('_', '-')}" for name in values if values[name] is not None]

    def settings(
        self,
        capacity_bytes: float | None = None,
        curve: DamageCurve | None = None,
        unit_size: bool = False,
        write_budget: WriteBudget | None = None,
    ) -> NandSettings:
        return NandSettings(
            capacity_bytes=capacity_bytes,
            curve=curve,
            page_bytes=parsed("--page-size", parse_size, self.page_size),
            pages_per_block=self.pages_per_block,
            over_provisioning=parsed("--over-provisioning", _share, self.over_provisioning),
            metadata_space=parsed("--metadata-space", _share, self.metadata_space),
            cleaning=self.cleaning,
            retention_levels_s=parsed("--retention-levels", _levels, self.retention_levels),
            endurance_cycles=self.endurance,
            latencies_s=parsed("--latencies", _latencies, self.latencies),
            unit_size=unit_size,
            write_budget=write_budget,
        )


def _share(text: str) -> float:
    number = text.strip()
    try:
        # Shifting the exponent, unlike dividing, makes 7% the very float that 0.07 is.
        return float(number[:-1].strip() + "e-2" if number.endswith("%") else number)
    except ValueError:
        raise InputError(f"{text!r} is not a share; write it like 0.28 or 28%") from None


def _levels(text: str) -> tuple[float, ...]:
    return () if text == "any" else tuple(map(parse_duration, text.split(",")))


def _latencies(text: str) -> tuple[float, float, float]:
    if text.count(",") != 2:
        raise InputError(f"{text!r} is not three durations; write it like 50us,600us,3ms")
    read_s, program_s, erase_s = map(parse_duration, text.split(","))
    return read_s, program_s, erase_s
