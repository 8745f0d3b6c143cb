"""`darecache simulate`."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from darecache.flags.cache import SIMULATED_MISS_COST_HELP, CacheFlags
from darecache.flags.device import DeviceFlags
from darecache.flags.workload import WorkloadFlags
from darecache.help import HelpPage
from darecache.output import JsonFlag, note, print_json, print_table, progress_bar
from flashemu.device import Device, DeviceStats
from flashemu.disk.budget import WriteBudget
from flashemu.ideal import IdealDevice
from flashemu.parsing.errors import InputError
from flashemu.parsing.units import format_duration, format_size
from flashemu.wear import format_daily_bytes, format_life, format_wear
from loadgen.csvfile import csv_file, escape_formula
from loadgen.simulation import simulator
from loadgen.simulation.preparation import prepare
from loadgen.workloads.base import Workload, WorkloadWithProgress
from policies.registry import Feature, supports
from policies.settings import PolicySettings

if TYPE_CHECKING:
    from loadgen.simulation.simulator import SimulationResult, WriteObserver


_SIZES = ("capacity_bytes", "memory_bytes")
# People read wear as a share of endurance, which the projected life gives.
_ONLY_IN_JSON = (
    "damage_per_request",
    "host_damage",
    "cleaning_damage",
    "mean_wear_cycles",
    "max_wear_cycles",
)

HELP = HelpPage(
    example="--trace access.log --capacity 1GiB --damage flat",
    first=(
        "--trace",
        "--capacity",
        "--policy",
        "--damage",
        "--memory",
        "--miss-target",
        "--write-budget",
        "--device",
    ),
    texts={
        "--miss-cost": SIMULATED_MISS_COST_HELP,
    },
)


class DeviceKind(StrEnum):
    IDEAL = "ideal"
    NAND = "nand"


def simulate(
    traffic: WorkloadFlags,
    cache: CacheFlags,
    nand: DeviceFlags,
    device: Annotated[
        DeviceKind,
        typer.Option(
            help="The device to simulate: ideal stores whole objects, and nand has pages, erase "
            "blocks and garbage collection. nand needs a --capacity.",
            metavar="KIND",
        ),
    ] = DeviceKind.IDEAL,
    bypass: Annotated[
        bool,
        typer.Option(
            "--bypass",
            help="Let fif, dare, dare-exact or lru skip a write, as the paper's starred "
            "policies do.",
        ),
    ] = False,
    charge_residence: Annotated[
        bool,
        typer.Option(
            "--charge-residence",
            help="Charge each write of a conventional policy only for the time that it stayed "
            "in the cache, which takes hindsight.",
        ),
    ] = False,
    write_log: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Save every write as CSV, with the columns request, key, size and retention.",
        ),
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Run traffic through one policy on a virtual clock, and count misses and wear.

    Its defaults are the paper's model, and differ from those of `serve`: the capacity is unlimited,
    damage is quadratic, and there is no memory tier and no warm-up. The flags of the emulated flash
    device need --device nand.
    """
    settings = cache.settings(PolicySettings(seed=traffic.seed))
    if charge_residence and not supports(settings.name, Feature.ONLINE):
        raise InputError(f"--charge-residence applies to the classic policies, not {settings.name}")
    if (bypass or charge_residence) and cache.retention:
        raise InputError("--retention does not apply: each write is retained for its time in cache")
    traffic.protect_trace("--write-log", write_log)
    flash, settings = _device(device, nand, settings, traffic.unit_size, cache.budget())
    workload, report = traffic.workload_and_report()
    if min(workload.sizes) > settings.capacity_bytes:
        note(
            "Every object is larger than --capacity, which counts bytes unless --unit-size is set."
        )
    workload, policy = prepare(workload, settings, bypass=bypass, charge_residence=charge_residence)

    with _write_log(write_log, workload) as on_write, progress_bar() as bar:
        task = bar.add_task("Simulating", total=report.requests if report else traffic.count)
        watched = WorkloadWithProgress(workload, lambda requests: bar.advance(task, requests))
        result = simulator.simulate(watched, policy, flash, on_write)

    figures = _figures(result, settings, traffic.unit_size) | {"device": device.value}
    figures["target_unreachable"] = policy.status().target_unreachable
    if device is DeviceKind.NAND:
        figures |= _nand_figures(result.device)
    if json:
        print_json(figures | ({"trace": report.summary()} if report else {}))
    else:
        # Without a capacity there is no endurance to take a share of.
        has_life = figures["projected_life_s"] is not None
        print_table(_rows(figures | ({"damage": None} if has_life else {}), traffic.unit_size))
    if figures["target_unreachable"]:
        note(f"{settings.name} found its objective out of reach on this workload.")
    if result.device.dead:
        note("The device wore out before the end; every request after that is a miss.")


def _device(
    kind: DeviceKind,
    flags: DeviceFlags,
    settings: PolicySettings,
    unit_size: bool,
    budget: WriteBudget | None,
) -> tuple[Device, PolicySettings]:
    if budget and unit_size:
        raise InputError("--write-budget counts bytes, so it does not apply with --unit-size")
    if kind is DeviceKind.IDEAL:
        if flags.given():
            raise InputError(f"{flags.given()[0]} applies only with --device nand")
        ideal = IdealDevice(settings.curve, settings.capacity_bytes, budget)
        if budget:
            settings = dataclasses.replace(settings, device_bytes=ideal.endurance_bytes)
        return ideal, settings
    if math.isinf(settings.capacity_bytes):
        raise InputError("--device nand needs a finite --capacity")
    from flashemu.nand import NandDevice

    nand = NandDevice(flags.settings(settings.capacity_bytes, settings.curve, unit_size, budget))
    return nand, dataclasses.replace(
        settings, capacity_bytes=nand.capacity_bytes, device_bytes=nand.endurance_bytes
    )


@contextmanager
def _write_log(path: Path | None, workload: Workload) -> "Iterator[WriteObserver | None]":
    if path is None:
        yield None
        return
    names = workload.names
    with csv_file(path, ("request", "key", "size", "retention")) as write_rows:
        yield lambda request, key, size_bytes, retention_s: write_rows(
            [(request, escape_formula(names[key]), size_bytes, float(retention_s))]
        )


def _figures(
    result: "SimulationResult", settings: PolicySettings, unit_size: bool
) -> dict[str, Any]:
    device_bytes = settings.device_bytes or settings.capacity_bytes
    has_life = math.isfinite(device_bytes) and result.span_s > 0
    return {
        "policy": settings.name,
        "curve": settings.curve.spec,
        "capacity_bytes": settings.capacity_bytes,
        "span_s": result.span_s,
        "requests": result.requests,
        "misses": result.misses,
        "miss_ratio": result.miss_ratio,
        "byte_miss_ratio": result.byte_miss_ratio,
        "memory_bytes": settings.memory_bytes or 0,
        "memory_hits": result.memory_hits,
        "writes": result.device.writes,
        "bytes_written": result.device.bytes_written,
        "disk_bytes_written": None if unit_size else result.device.disk_bytes_written,
        "disk_bytes_per_day": None if unit_size else result.disk_bytes_per_day,
        "expiries": result.device.expiries,
        "damage": result.damage,
        "damage_per_request": result.damage / result.requests,
        "projected_life_s": (
            settings.curve.life_s(result.damage / result.span_s, device_bytes) if has_life else None
        ),
    }


def _nand_figures(stats: DeviceStats) -> dict[str, Any]:
    names = (
        "host_damage",
        "cleaning_damage",
        "cleaning_bytes",
        "write_amplification",
        "erases",
        "mean_wear_cycles",
        "max_wear_cycles",
        "retired_blocks",
        "displaced_objects",
        "busy_s",
    )
    return {name: getattr(stats, name) for name in names}


def _rows(figures: Mapping[str, Any], unit_size: bool) -> Iterator[tuple[str, str]]:
    for name, value in figures.items():
        if value is None or isinstance(value, bool) or name in _ONLY_IN_JSON:
            continue
        if name.startswith("memory") and not figures["memory_bytes"]:
            continue
        if name == "disk_bytes_per_day":
            if math.isfinite(value):
                yield "disk write rate", format_daily_bytes(value)
            continue
        if name == "projected_life_s":
            yield "wear", format_wear(value)
            text = format_life(value)
        elif name.endswith("_s"):
            text = format_duration(value)
        elif "bytes" in name.split("_") and not (unit_size and math.isfinite(value)):
            text = format_size(value)
        elif name.endswith("ratio"):
            text = f"{value:.4f}"
        elif isinstance(value, float):
            text = f"{value:.4g}"
        else:
            text = value if isinstance(value, str) else f"{value:,}"
        yield (
            name.removesuffix("_s").removesuffix("_bytes" * (name in _SIZES)).replace("_", " "),
            text,
        )
