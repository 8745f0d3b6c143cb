"""A saved plan, checked against the settings and indexed by request target."""

from array import array

import numpy as np

from policies.base import Objective, PolicyError
from policies.names import request_target
from policies.plan.result import Plan
from policies.plan.text import load_plan
from policies.settings import MissCost, PolicySettings


class PlannedObjects:
    def __init__(self, text: str, settings: PolicySettings) -> None:
        plan, names = load_plan(text, settings.curve)
        _refuse_contradictions(plan, settings)
        self.law, self.miss_cost, self.objective = plan.law, plan.miss_cost, plan.objective
        self.miss_price, self.space_price = plan.miss_price, plan.space_price
        self.occupancy_bytes = plan.occupancy_bytes
        self.damage_per_s = plan.damage_per_s
        rates = plan.catalogue.rates_per_s
        self._values = array("d", (rates * plan.miss_damages).tobytes())
        self._retentions_s = array("d", plan.retentions_s.tobytes())
        # Names that differ only in their host share a target. The most requested answers for it,
        # and the others are still found by their full names.
        self._places: dict[str, int] = {}
        for place in np.argsort(-rates, kind="stable").tolist():
            if self._places.setdefault(request_target(names[place]), place) != place:
                self._places.setdefault(names[place], place)

    def find(self, name: str) -> tuple[float, float] | None:
        """The object's mean retention and its p·c."""
        place = self._places.get(name)
        if place is None and (place := self._places.get(request_target(name))) is None:
            return None
        return self._retentions_s[place], self._values[place]


def _refuse_contradictions(plan: Plan, settings: PolicySettings) -> None:
    if settings.retention_law not in (None, plan.law):
        made_for, given = f"--retention-law {plan.law}", str(settings.retention_law)
    elif settings.miss_cost not in (MissCost.REQUESTS, plan.miss_cost):
        made_for, given = f"--miss-cost {plan.miss_cost}", str(settings.miss_cost)
    elif settings.objective not in (Objective(), plan.objective):
        made_for, given = str(plan.objective), str(settings.objective)
    else:
        return
    raise contradiction(made_for, given)


def contradiction(made_for: str, given: str) -> PolicyError:
    return PolicyError(f"--plan was made for {made_for}, not {given}: drop the flag, or plan again")
