"""`darecache plan`."""

import dataclasses
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from darecache.flags.cache import (
    POLICY_SECTION,
    CacheFlags,
    DamageFlag,
    LifetimeFlag,
    MissCostFlag,
    MissPriceFlag,
    MissTargetFlag,
    RetentionLawFlag,
)
from darecache.flags.groups import parsed
from darecache.flags.workload import WorkloadFlags
from darecache.help import HelpPage
from darecache.output import JsonFlag, note, print_json, print_table
from flashemu.parsing.errors import InputError
from flashemu.parsing.units import format_duration, format_size, parse_duration, parse_size
from flashemu.wear import format_life, format_wear
from policies.settings import MissCost, PolicySettings, RetentionLaw

if TYPE_CHECKING:
    from policies.plan import Catalogue, Plan

HELP = HelpPage(
    example="--trace access.log --miss-target 0.3 --out plan.json",
    first=("--trace", "--catalogue", "--miss-target", "--damage", "--capacity", "--out"),
    texts={
        "--miss-target": "Plan for this miss ratio with the least wear. Give at most one of "
        "--miss-target, --miss-price, --lifetime and --delay-target. "
        "[default: 0.2]",
        "--retention-law": "Whether each retention will be drawn at random around the planned "
        "time (exponential), or be that time itself (fixed). [default: "
        "exponential]",
    },
)


def _option(metavar: str | None, help_text: str, *name: str, **limits: Any) -> Any:
    return typer.Option(
        *name, metavar=metavar, help=help_text, rich_help_panel=POLICY_SECTION, **limits
    )


def plan(
    traffic: WorkloadFlags,
    catalogue: Annotated[
        Path | None,
        _option(
            "FILE",
            "Take the objects from a CSV file with the columns name and rate, and optionally "
            "size and delay.",
        ),
    ] = None,
    capacity: Annotated[
        str | None,
        _option("SIZE", "The most bytes that may be stored on average. [default: unlimited]"),
    ] = None,
    damage: DamageFlag = None,
    miss_target: MissTargetFlag = None,
    miss_price: MissPriceFlag = None,
    lifetime: LifetimeFlag = None,
    delay_target: Annotated[
        str | None,
        _option("DURATION", "Plan for this mean wait on the origin per request, such as 50ms."),
    ] = None,
    miss_cost: MissCostFlag = None,
    retention_law: RetentionLawFlag = None,
    max_object_size: Annotated[
        str | None, _option("SIZE", "Plan not to store objects larger than this.")
    ] = None,
    printed_objective: Annotated[
        bool,
        _option(
            None,
            "Minimise the formula that the paper prints, which is not the true damage. The "
            "true damage is still reported.",
            "--printed-objective",
        ),
    ] = False,
    solver: Annotated[
        Literal["root", "cvxpy"],
        _option(
            "NAME",
            "How to solve it: root searches for the price of a miss, and cvxpy calls a "
            "convex solver.",
        ),
    ] = "root",
    mdp_slots: Annotated[
        int | None,
        _option(
            "N",
            "Also compare the paper's eviction rule with the best possible eviction, in a "
            "cache of N objects.",
            min=1,
        ),
    ] = None,
    out: Annotated[
        Path | None, _option("FILE", "Save the plan, for the --plan flag of `serve` or `simulate`.")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Work out how long to retain each object, for the dare-delta policy.

    Given how often each object is requested, it finds the retentions that meet an objective with
    the least damage. It assumes steady traffic.
    """
    from policies.plan import dump_plan, solve

    settings = CacheFlags(
        policy="dare-delta",
        capacity=capacity,
        damage=damage,
        miss_target=miss_target,
        miss_price=miss_price,
        lifetime=lifetime,
        miss_cost=miss_cost,
        retention_law=retention_law,
        max_object_size=max_object_size,
    ).settings(PolicySettings())
    traffic.protect_trace("--out", out)
    if out and catalogue and out.exists() and catalogue.exists() and out.samefile(catalogue):
        raise InputError(f"--out {out} would overwrite the catalogue")
    objects, names = _from_file(catalogue, traffic) if catalogue else _from_workload(traffic)
    if (delay_s := parsed("--delay-target", parse_duration, delay_target)) is not None:
        if (miss_target, miss_price, lifetime) != (None, None, None):
            raise InputError("--delay-target is an objective: give it without the other three")
        if miss_cost not in (None, MissCost.DELAY):
            raise InputError(f"--delay-target counts delay, not --miss-cost {miss_cost}")
        settings = _with_delay_target(settings, objects, delay_s)
    if settings.miss_cost != MissCost.DELAY and (objects.delays_s != objects.delays_s[0]).any():
        note("The catalogue's delays shape the plan only with --miss-cost delay or --delay-target.")

    solved = solve(
        objects,
        settings,
        occupancy_bytes=settings.capacity_bytes,
        printed=printed_objective,
        solver=solver,
    )
    figures = _figures(solved, settings) | (_eviction(solved, mdp_slots) if mdp_slots else {})
    if out:
        _save(out, dump_plan(solved, names))
    if json:
        print_json(figures | {"solver": solver, "printed_objective": printed_objective})
    else:
        print_table(_rows(figures, traffic.unit_size), title=f"Plan for {solved.objective}")
    if out:
        curve = f" --damage {settings.curve.spec}" if damage else ""
        note(f"Saved. To use it, give `serve` or `simulate`: --plan {out}{curve}")


def _from_workload(traffic: WorkloadFlags) -> "tuple[Catalogue, Sequence[str]]":
    from loadgen.workloads.base import Trace
    from loadgen.workloads.zipf import known_rates
    from policies.plan import Catalogue

    workload = traffic.workload()
    rates = known_rates(workload)
    if rates is None:
        trace = Trace.of(workload)
        return Catalogue.from_requests(trace.times_s, trace.keys, trace.sizes), trace.names
    if traffic.requests and not traffic.save_trace:
        note("These rates are known exactly, so --requests does not change the plan.")
    return Catalogue.of(rates, workload.sizes), workload.names


def _from_file(path: Path, traffic: WorkloadFlags) -> "tuple[Catalogue, Sequence[str]]":
    from darecache.catalogue_file import read_catalogue

    for field in dataclasses.fields(traffic):
        applies = field.name == "unit_size" or (
            field.name == "object_size" and not traffic.unit_size
        )
        if not applies and getattr(traffic, field.name) != field.default:
            raise InputError(f"--{field.name.replace('_', '-')} does not apply with --catalogue")
    size_bytes = parsed("--object-size", parse_size, traffic.object_size)
    if size_bytes == 0:
        raise InputError("--object-size must be at least 1 byte")
    return read_catalogue(path, 1 if traffic.unit_size else size_bytes)


def _with_delay_target(
    settings: PolicySettings, objects: "Catalogue", delay_s: float
) -> PolicySettings:
    if not delay_s:
        raise InputError("--delay-target must be above 0")
    uncached_s = float((objects.rates_per_s * objects.delays_s).sum() / objects.rates_per_s.sum())
    share = min(1.0, delay_s / uncached_s)
    note(f"With no cache the mean delay is {uncached_s:.4g} s; the miss target is a share of that.")
    return dataclasses.replace(settings, miss_cost=MissCost.DELAY, miss_target=share)


def _figures(solved: "Plan", settings: PolicySettings) -> dict[str, Any]:
    import numpy as np

    written_s = solved.retentions_s[solved.retentions_s > 0]
    spread_s = np.quantile(written_s, [0, 0.5, 1]).tolist() if len(written_s) else [None] * 3
    timed = solved.miss_cost == MissCost.DELAY or (solved.catalogue.delays_s != 1).any()
    life_s = solved.curve.life_s(solved.damage_per_s, settings.capacity_bytes)
    return {
        "curve": solved.curve.spec,
        "objects": len(solved.catalogue),
        "objects_written": solved.written_objects,
        "requests_per_second": solved.requests_per_s,
        "retention_law": solved.law.value,
        "miss_ratio": solved.miss_ratio,
        "byte_miss_ratio": solved.byte_miss_ratio,
        "delay_per_request_s": solved.delay_per_request_s if timed else None,
        "damage_per_request": solved.damage_per_request,
        "damage_per_second": solved.damage_per_s,
        "occupancy_bytes": solved.occupancy_bytes,
        "shortest_retention_s": spread_s[0],
        "median_retention_s": spread_s[1],
        "longest_retention_s": spread_s[2],
        "miss_price": solved.miss_price,
        "space_price": solved.space_price,
        "projected_life_s": life_s if math.isfinite(settings.capacity_bytes) else None,
    }


def _eviction(solved: "Plan", slots: int) -> dict[str, Any]:
    from policies.plan.mdp import plan_eviction_costs

    sizes = solved.catalogue.sizes_bytes
    if solved.law != RetentionLaw.EXPONENTIAL or (sizes != sizes[0]).any():
        raise InputError("--mdp-slots needs exponential retention and objects of one size")
    costs = plan_eviction_costs(solved, slots)
    return {
        "eviction_rule_cost": costs.rule,
        "eviction_optimal_cost": costs.optimum,
        "eviction_gap": costs.gap,
    }


def _save(path: Path, text: str) -> None:
    """An old plan is replaced only by a whole new one."""
    in_place = path.exists() and not path.is_file()
    draft = path if in_place else path.resolve().with_name(f".darecache-{os.getpid()}.part")
    try:
        draft.write_text(text, encoding="ascii")
        if not in_place:
            draft.replace(path.resolve())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        if not in_place and draft.exists():
            draft.unlink()


def _rows(figures: dict[str, Any], unit_size: bool) -> Iterator[tuple[str, str]]:
    for name, value in figures.items():
        if value is None:
            continue
        if name == "projected_life_s":
            yield "wear", format_wear(value)
            text = format_life(value)
        elif name.endswith("_s"):
            text = format_duration(value)
        elif name.endswith("_bytes") and not unit_size:
            text = format_size(value)
        else:
            text = format(value, {int: ",", float: ".6g", str: ""}[type(value)])
        yield name.removesuffix("_s").removesuffix("_bytes").replace("_", " "), text
