"""A saved plan: versioned JSON with one column for each property of the objects."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from flashemu.damage import DamageCurve
from policies.base import Objective, PolicyError
from policies.plan.catalogue import Catalogue, Floats
from policies.plan.result import Plan
from policies.settings import MissCost, RetentionLaw

_FORMAT = "darecache-plan"
_VERSION = 1


def dump_plan(plan: Plan, names: Sequence[str]) -> str:
    if len(names) != len(plan.catalogue):
        raise PolicyError(f"the plan has {len(plan.catalogue)} objects, but {len(names)} names")
    fields = {
        "format": _FORMAT,
        "version": _VERSION,
        "damage": plan.curve.spec,
        "retention_law": plan.law.value,
        "miss_cost": plan.miss_cost.value,
        "objective": {k: v for k, v in plan.objective._asdict().items() if v is not None},
        "miss_price": plan.miss_price,
        "space_price": plan.space_price,
        "names": list(names),
        "rates_per_s": plan.catalogue.rates_per_s,
        "sizes_bytes": _shortest(plan.catalogue.sizes_bytes),
        "delays_s": _shortest(plan.catalogue.delays_s),
        "retentions_s": plan.retentions_s,
    }
    lines = ",\n".join(f' "{name}": {_encoded(value)}' for name, value in fields.items())
    return f"{{\n{lines}\n}}\n"


def load_plan(text: str, curve: DamageCurve) -> tuple[Plan, list[str]]:
    """A plan and its objects' names. It must have been made for `curve`."""
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise PolicyError(f"--plan is not a plan saved by `darecache plan`: {error}") from None
    if not isinstance(fields, dict) or fields.get("format") != _FORMAT:
        raise PolicyError("--plan is not a plan saved by `darecache plan --out FILE`")
    if fields.get("version") != _VERSION:
        raise PolicyError(
            f"--plan has version {fields.get('version')!r}, but this release reads {_VERSION}"
        )
    if fields.get("damage", curve.spec) != curve.spec:
        raise PolicyError(
            f"--plan was made for --damage {fields['damage']}, but the device's is {curve.spec}"
        )
    try:
        return _read(fields, curve)
    except KeyError as error:
        raise PolicyError(f"--plan is damaged: it has no {error}") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise PolicyError(f"--plan is damaged: {error}") from None


def _read(fields: dict[str, Any], curve: DamageCurve) -> tuple[Plan, list[str]]:
    if "damage" not in fields:
        raise KeyError("damage")
    catalogue = Catalogue.of(fields["rates_per_s"], fields["sizes_bytes"], fields["delays_s"])
    names = fields["names"]
    if not isinstance(names, list) or [*map(type, names)] != [str] * len(catalogue):
        raise ValueError(f"'names' must be {len(catalogue)} strings, one for each rate")
    retentions_s = np.asarray(fields["retentions_s"], dtype=np.float64)
    longest_s = curve.longest_retention_s
    in_range = (retentions_s >= 0) & (retentions_s <= longest_s)
    if retentions_s.shape != (len(names),) or not in_range.all():
        raise ValueError(f"'retentions_s' must be {len(names)} numbers from 0 to {longest_s:g}")
    goal = dict(fields["objective"])
    if len(goal) != 1 or not goal.keys() <= set(Objective._fields):
        raise ValueError(f"'objective' must hold one of {', '.join(Objective._fields)}")
    plan = Plan(
        catalogue=catalogue,
        curve=curve,
        law=RetentionLaw(fields["retention_law"]),
        miss_cost=MissCost(fields["miss_cost"]),
        objective=Objective(**{name: _number(goal, name) for name in goal}),
        retentions_s=retentions_s,
        miss_price=_number(fields, "miss_price"),
        space_price=_number(fields, "space_price"),
    )
    return plan, names


def _number(fields: dict[str, Any], name: str) -> float:
    value = fields[name]
    if not isinstance(value, int | float) or not 0 <= value < math.inf:
        raise ValueError(f"{name!r} must be a finite number, not below 0")
    return float(value)


def _shortest(column: Floats) -> object:
    return float(column[0]) if (column == column[0]).all() else column


def _encoded(value: object) -> str:
    if not isinstance(value, np.ndarray):
        return json.dumps(value)
    # This prints floats as exactly as `json` does, and several times as fast.
    from pydantic_core import to_json

    return to_json(value.tolist()).decode()
