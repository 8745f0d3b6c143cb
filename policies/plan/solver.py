"""From settings and a catalogue to a plan."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from policies.base import Objective, PolicyError
from policies.plan.catalogue import Catalogue
from policies.plan.program import Program, Solution
from policies.plan.result import Plan
from policies.plan.rules import PolynomialRule, rule_for
from policies.plan.text import dump_plan
from policies.settings import PolicySettings, RetentionLaw

DEFAULT_MISS_TARGET = 0.2


def objective_of(settings: PolicySettings) -> Objective:
    given = settings.objective
    return Objective(miss_target=DEFAULT_MISS_TARGET) if given == Objective() else given


def damage_budget_per_s(settings: PolicySettings, lifetime_s: float) -> float:
    device_bytes = settings.device_bytes or settings.capacity_bytes
    if math.isinf(device_bytes):
        raise PolicyError("--lifetime needs the size of the device: give a finite --capacity")
    return settings.curve.endurance(device_bytes) / lifetime_s


def solve(
    catalogue: Catalogue,
    settings: PolicySettings,
    *,
    occupancy_bytes: float = math.inf,
    printed: bool = False,
    solver: Literal["root", "cvxpy"] = "root",
) -> Plan:
    """The optimal retentions for the settings' objective, curve, law and miss cost.

    `occupancy_bytes` limits the mean of the bytes stored. `printed` minimises the objective as the
    paper prints it; the plan still predicts its true damage.
    """
    objective = objective_of(settings)
    law = settings.retention_law or RetentionLaw.EXPONENTIAL
    rule = rule_for(settings.curve, law)
    if printed:
        if not isinstance(rule, PolynomialRule) or objective.miss_target is None:
            raise PolicyError("the printed objective needs a polynomial --damage and a miss target")
        rule = rule.as_printed()
    if not occupancy_bytes > 0:
        raise PolicyError(f"the occupancy limit must be above 0, not {occupancy_bytes}")
    program = Program(
        rule,
        catalogue.rates_per_s,
        catalogue.sizes_bytes,
        catalogue.costs(settings.miss_cost),
        catalogue.sizes_bytes <= min(settings.capacity_bytes, settings.max_object_bytes),
        occupancy_bytes,
    )
    solution = _solution(program, objective, settings, solver)
    return Plan(
        catalogue=catalogue,
        curve=settings.curve,
        law=law,
        miss_cost=settings.miss_cost,
        objective=objective,
        **solution._asdict(),
    )


def with_plan(
    settings: PolicySettings, catalogue: Catalogue, names: Sequence[str]
) -> PolicySettings:
    """The settings with a plan for these rates, unless they hold one already."""
    if settings.plan_text is not None:
        return settings
    return replace(settings, plan_text=dump_plan(solve(catalogue, settings), names))


def _solution(
    program: Program, objective: Objective, settings: PolicySettings, solver: str
) -> Solution:
    if solver == "cvxpy":
        from policies.plan.convex import ConvexProgram

        method: Program | ConvexProgram = ConvexProgram(program)
    elif solver == "root":
        method = program
    else:
        raise PolicyError(f"--solver {solver!r} is unknown: use root or cvxpy")
    if objective.miss_target is not None:
        return method.within_cost(_allowed_cost_per_s(program, objective.miss_target))
    if objective.lifetime_s is not None:
        return method.within_damage(damage_budget_per_s(settings, objective.lifetime_s))
    assert objective.miss_price is not None
    return method.at_price(objective.miss_price)


def _allowed_cost_per_s(program: Program, miss_target: float) -> float:
    demand_per_s = float(program.demand_per_s.sum())
    best = min(1.0, program.least_cost_per_s / demand_per_s)
    if miss_target < best:
        limits = ["the device's longest retention"]
        if not program.storable.all():
            limits.append("objects too large to store")
        if program.sizes_bytes.sum() > program.occupancy_bytes:
            limits.append("this capacity")
        raise PolicyError(
            f"a miss target of {miss_target:g} cannot be met: with {' and '.join(limits)}, "
            f"the best is {_rounded_up(best)}"
        )
    return miss_target * demand_per_s


def _rounded_up(ratio: float) -> str:
    """Four digits that can be typed back as a target."""
    unit = 10.0 ** (math.floor(math.log10(ratio)) - 3)
    return f"{min(1.0, math.ceil(ratio / unit * (1 + 1e-9)) * unit):.4g}"
