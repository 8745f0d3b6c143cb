import itertools

import numpy as np
import pytest

from policies.base import PolicyError
from policies.plan import Catalogue, solve
from policies.plan.mdp import eviction_costs
from policies.settings import MissCost, PolicySettings


def test_theorem_2_fails_once_files_expire():
    costs = eviction_costs([2, 1], [10, 0.1], [1, 1], slots=1)
    assert costs == pytest.approx((2.39785, 2.06294), abs=5e-6)


def test_theorem_2_fails_on_the_programs_own_retentions_when_delays_differ():
    rates, delays_s = np.array([5, 1]), np.array([1, 6])
    settings = PolicySettings(miss_target=0.3, miss_cost=MissCost.DELAY)
    plan = solve(Catalogue.of(rates, 1, delays_s), settings)
    expiries, costs = 1 / plan.retentions_s, delays_s + plan.write_damages

    def cost_per_s(first, second):
        held = np.zeros(2)
        held[first] = rates[first] / (rates[first] + expiries[first])
        held[second] = (1 - held[first]) * rates[second] / (rates.sum() + expiries[second])
        return (rates * costs) @ (1 - held)

    found = eviction_costs(rates.tolist(), expiries.tolist(), costs.tolist(), slots=1)
    assert sorted(found) == pytest.approx(sorted([cost_per_s(0, 1), cost_per_s(1, 0)]))
    assert found.gap == pytest.approx(0.032, abs=0.001)


def test_the_rule_is_optimal_when_nothing_expires():
    rates, costs = [1, 5, 2, 0.5, 3], [9, 1, 2, 20, 1]
    found = eviction_costs(rates, [1e-9] * 5, costs, slots=2)
    assert found == pytest.approx((5 + 4 + 3, 5 + 4 + 3))


def test_with_room_for_all_each_file_misses_by_its_own_odds():
    found = eviction_costs([1, 3], [1, 1], [2, 4], slots=5)
    assert found == pytest.approx((2 * 1 / 2 + 4 * 3 / 4,) * 2)


@pytest.mark.parametrize("seed", range(5))
def test_the_optimum_is_the_best_of_all_policies(seed):
    rates, expiries, costs = 10 ** np.random.default_rng(seed).uniform(-1, 1, (3, 3))
    contests = list(itertools.permutations(range(3), 2))

    def cost_per_s(replaces):
        flows = np.zeros((4, 4))  # One slot; state 3 is the empty cache.
        flows[3, :3], flows[:3, 3] = rates, expiries
        for held, asked in itertools.compress(contests, replaces):
            flows[held, asked] = rates[asked]
        balance = (flows - np.diag(flows.sum(axis=1))).T
        balance[3] = 1
        return (rates * costs) @ (1 - np.linalg.solve(balance, [0, 0, 0, 1])[:3])

    best = min(map(cost_per_s, itertools.product((0, 1), repeat=6)))
    assert eviction_costs(rates, expiries, costs, 1).optimum == pytest.approx(best)


def test_too_many_states_are_refused():
    with pytest.raises(PolicyError, match="at most 2,500"):
        eviction_costs([1] * 30, [1] * 30, [1] * 30, slots=10)
