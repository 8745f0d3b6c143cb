"""A solved retention program, and what it predicts under steady Poisson traffic."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flashemu.damage import DamageCurve
from policies.base import Objective
from policies.plan.catalogue import Catalogue, Floats
from policies.plan.rules import rule_for
from policies.settings import MissCost, RetentionLaw


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    catalogue: Catalogue
    curve: DamageCurve
    law: RetentionLaw
    miss_cost: MissCost
    objective: Objective
    retentions_s: Floats
    """Each object's mean retention; 0 for one that is never written."""
    miss_price: float
    """Damage per unit of miss cost, at the margin."""
    space_price: float
    """Damage per byte-second, at the margin; 0 unless an occupancy limit binds."""

    @cached_property
    def misses_per_s(self) -> Floats:
        rates = self.catalogue.rates_per_s
        return rates / (1 + rates * self.retentions_s)

    @cached_property
    def write_damages(self) -> Floats:
        """The mean damage of one write of each object."""
        per_byte = rule_for(self.curve, self.law).damage(self.retentions_s)
        return self.catalogue.sizes_bytes * per_byte

    @property
    def miss_damages(self) -> Floats:
        """The paper's c, in units of damage: the price of each object's miss, and its write."""
        return self.miss_price * self.catalogue.costs(self.miss_cost) + self.write_damages

    @property
    def requests_per_s(self) -> float:
        return float(self.catalogue.rates_per_s.sum())

    @property
    def miss_ratio(self) -> float:
        return self.missed_share(MissCost.REQUESTS)

    @property
    def byte_miss_ratio(self) -> float:
        return self.missed_share(MissCost.BYTES)

    @property
    def delay_per_request_s(self) -> float:
        return float((self.misses_per_s * self.catalogue.delays_s).sum()) / self.requests_per_s

    @property
    def damage_per_s(self) -> float:
        return float((self.misses_per_s * self.write_damages).sum())

    @property
    def damage_per_request(self) -> float:
        return self.damage_per_s / self.requests_per_s

    @property
    def occupancy_bytes(self) -> float:
        return float((self.misses_per_s * self.retentions_s * self.catalogue.sizes_bytes).sum())

    @property
    def written_objects(self) -> int:
        return int(np.count_nonzero(self.retentions_s))

    def missed_share(self, miss_cost: MissCost) -> float:
        costs = self.catalogue.costs(miss_cost)
        return float((self.misses_per_s * costs).sum() / (self.catalogue.rates_per_s * costs).sum())
