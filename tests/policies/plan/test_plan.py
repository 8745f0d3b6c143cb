import json
import math
from dataclasses import replace

import numpy as np
import pytest

from darecache.paper.closed_form import large_cache
from flashemu.damage import NAMED_CURVES, QUADRATIC, Measured, Polynomial
from policies.base import PolicyError
from policies.plan import Catalogue, dump_plan, load_plan, solve
from policies.plan.rules import exponential_scale_s
from policies.settings import MissCost, PolicySettings, RetentionLaw
from tests.policies.support import FIXTURES, mixed_catalogue, zipf_catalogue

FIXED = RetentionLaw.FIXED
QUARTIC = Polynomial((1.0, 0.1, 0.0, 0.001))
BENT = Measured((1.0, 10.0, 100.0, 1000.0), (1e4, 5e3, 100.0, 50.0))


# Computed apart from this code: exponential, printed objective, fixed, one retention for all.
@pytest.mark.parametrize(
    ("curve", "objects", "alpha", "miss_ratio", "damages"),
    [
        ("quadratic", 200, 0.65, 0.48, (82.1066, 84.5583, 41.0533, 46.6436)),
        ("quadratic", 200, 0.95, 0.66, (10.7524, 11.9163, 5.37618, 10.3657)),
        ("quadratic", 1000, 0.65, 0.48, (498.869, 516.169, 249.434, 289.661)),
        ("quadratic", 1000, 0.85, 0.30, (6159.54, 6373.77, 3079.77, 3582.74)),
        ("quadratic", 1000, 0.85, 0.50, (569.436, 617.391, 284.718, 432.349)),
        ("quadratic", 1000, 0.95, 0.66, (33.4473, 37.5576, 16.7236, 39.8799)),
        ("cubic", 200, 0.65, 0.48, (2497.25, 2523.74, 416.209, 459.798)),
    ],
)
def test_damage_per_request_matches_the_reference_table(curve, objects, alpha, miss_ratio, damages):
    row = large_cache(objects, alpha, miss_ratio, NAMED_CURVES[curve])
    assert row[-4:] == pytest.approx(damages, rel=1e-5)


def test_fixed_quadratic_retention_follows_its_formula():
    catalogue = zipf_catalogue(50, 0.8)
    plan = solve(catalogue, PolicySettings(miss_price=300, retention_law=FIXED))
    rates = catalogue.rates_per_s
    assert plan.retentions_s == pytest.approx((np.sqrt(1 + 300 * rates**2) - 1) / rates)


@pytest.mark.parametrize("curve", [*NAMED_CURVES.values(), QUARTIC, BENT], ids=lambda c: c.spec)
def test_no_retention_beats_the_planned_one_at_its_price(curve):
    catalogue = mixed_catalogue(1)
    settings = PolicySettings(
        curve=curve, miss_target=0.4, miss_cost=MissCost.DELAY, retention_law=FIXED
    )
    plan = solve(catalogue, settings)
    worth = plan.miss_price * catalogue.delays_s

    def cost(retentions_s):
        wear = catalogue.sizes_bytes * curve.over(retentions_s) * (retentions_s > 0)
        return (worth + wear) / (1 + catalogue.rates_per_s * retentions_s)

    others_s = np.append(0, np.geomspace(1e-3, curve.longest_retention_s, 3000))[:, None]
    assert (cost(plan.retentions_s) <= cost(others_s).min(axis=0) * 1.001).all()
    assert 0.33 < plan.missed_share(MissCost.DELAY) <= 0.4 + 1e-9


@pytest.mark.parametrize("curve", [NAMED_CURVES["linear"], QUADRATIC, QUARTIC])
@pytest.mark.parametrize("objective", ["miss_target", "miss_price", "lifetime_s"])
@pytest.mark.parametrize("limited", [False, True])
def test_cvxpy_agrees_with_the_root_search(curve, objective, limited):
    catalogue = mixed_catalogue(2)
    settings = PolicySettings(curve=curve, miss_cost=MissCost.DELAY, device_bytes=1)
    free = solve(catalogue, replace(settings, miss_target=0.4))
    goals = {
        "miss_target": 0.45,
        "miss_price": free.miss_price * 1.01,
        "lifetime_s": curve.life_s(free.damage_per_s, 1),
    }
    settings = replace(settings, **{objective: goals[objective]})
    room = 0.9 * solve(catalogue, settings).occupancy_bytes if limited else math.inf
    if limited and objective == "miss_target" and len(curve.coefficients) == 1:
        room /= 0.8  # Under linear damage the cheapest plan is already the smallest.
    root, convex = (
        solve(catalogue, settings, occupancy_bytes=room, solver=solver)
        for solver in ("root", "cvxpy")
    )
    assert root.occupancy_bytes <= room * (1 + 1e-9)
    assert convex.damage_per_request == pytest.approx(root.damage_per_request, rel=1e-4)
    assert convex.delay_per_request_s == pytest.approx(root.delay_per_request_s, rel=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_cvxpy_is_right_or_refuses_when_sizes_and_rates_span_many_decades(seed):
    random = np.random.default_rng(seed)
    catalogue = Catalogue.of(10 ** random.uniform(-3, 2, 30), 10 ** random.uniform(0, 8, 30))
    nearly_linear = Polynomial((1e3, 1e-9))
    curve = (NAMED_CURVES["linear"], nearly_linear, QUADRATIC)[seed % 3]
    settings = PolicySettings(curve=curve, miss_target=(0.999, 0.7)[seed % 2])
    try:
        convex = solve(catalogue, settings, solver="cvxpy")
    except PolicyError:
        assert curve is nearly_linear
        return
    assert convex.damage_per_s == pytest.approx(solve(catalogue, settings).damage_per_s, rel=1e-4)


def test_an_answer_from_cvxpy_that_is_not_the_optimum_is_refused(monkeypatch):
    import cvxpy

    real = cvxpy.Problem.solve
    sloppy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 0.1)
    monkeypatch.setattr(cvxpy.Problem, "solve", lambda self, **given: real(self, **given | sloppy))
    with pytest.raises(PolicyError, match="no accurate optimum"):
        solve(zipf_catalogue(20, 0.8), PolicySettings(), solver="cvxpy")


def test_cvxpy_spends_no_more_of_a_generous_lifetime_than_the_root_search():
    catalogue = Catalogue.of([4, 3, 2, 1])
    settings = PolicySettings(curve=Polynomial((1.0,)), lifetime_s=1e6, device_bytes=1e6)
    plan = solve(catalogue, settings, occupancy_bytes=2.5, solver="cvxpy")
    assert (plan.miss_ratio, plan.damage_per_s) == pytest.approx((0.2, 2.5), rel=1e-4)


def test_cvxpy_solves_the_printed_objective_too():
    settings = PolicySettings(miss_target=0.48)
    plan = solve(zipf_catalogue(200, 0.65), settings, printed=True, solver="cvxpy")
    assert plan.damage_per_request == pytest.approx(84.5583, rel=1e-4)


def test_linear_damage_is_a_knapsack_capped_at_the_longest_retention():
    curve = NAMED_CURVES["linear"]
    plan = solve(Catalogue.of([4, 3, 2, 1]), PolicySettings(curve=curve, miss_target=0.2))
    assert plan.retentions_s == pytest.approx([*[curve.longest_retention_s] * 2, 0.5, 0], rel=1e-6)


def test_equal_objects_are_split_when_damage_is_flat():
    settings = PolicySettings(curve=NAMED_CURVES["flat"], miss_target=0.35)
    plan = solve(Catalogue.of([1] * 10), settings)
    assert (plan.written_objects, plan.miss_ratio) == (7, pytest.approx(0.3))


def test_a_target_that_whole_objects_cannot_fit_is_met_with_part_of_one():
    settings = PolicySettings(curve=NAMED_CURVES["flat"], miss_target=0.3)
    plan = solve(Catalogue.of([1, 1]), settings, occupancy_bytes=1.5)
    assert plan.miss_ratio <= 0.3 + 1e-9
    assert plan.occupancy_bytes <= 1.5 + 1e-9


def test_the_occupancy_limit_holds_at_any_price():
    plan = solve(Catalogue.of([4, 3, 2]), PolicySettings(miss_price=1e300), occupancy_bytes=1.5)
    assert plan.occupancy_bytes == pytest.approx(1.5)


def test_a_catalogue_large_enough_to_be_sampled_is_solved_exactly():
    catalogue, settings = zipf_catalogue(40_000, 0.85), PolicySettings(miss_target=0.3)
    plan = solve(catalogue, settings, occupancy_bytes=7000)
    assert (plan.miss_ratio, plan.occupancy_bytes) == pytest.approx((0.3, 7000), rel=1e-8)
    assert plan.space_price > 0


def test_a_lifetime_spends_its_budget_and_no_more():
    plan = solve(zipf_catalogue(100, 0.8), PolicySettings(lifetime_s=1e18, device_bytes=100))
    assert QUADRATIC.life_s(plan.damage_per_s, 100) == pytest.approx(1e18)


def test_a_target_out_of_reach_is_refused_with_the_best_that_is_not():
    catalogue = Catalogue.of([4, 3, 2, 1])
    with pytest.raises(PolicyError, match=r"capacity, the best is 0\.3001"):
        solve(catalogue, PolicySettings(miss_target=0.2), occupancy_bytes=2)
    plan = solve(catalogue, PolicySettings(miss_target=0.3001), occupancy_bytes=2)
    assert plan.miss_ratio == pytest.approx(0.3001)


def test_objects_too_large_to_store_are_planned_as_misses():
    catalogue = Catalogue.of([1, 1], [10, 1000])
    plan = solve(catalogue, PolicySettings(miss_target=0.6, max_object_bytes=100))
    assert plan.retentions_s == pytest.approx([4, 0])
    with pytest.raises(PolicyError, match="too large"):
        solve(catalogue, PolicySettings(miss_target=0.4, max_object_bytes=100))


def test_a_target_of_one_writes_nothing():
    assert solve(zipf_catalogue(5, 1), PolicySettings(miss_target=1)).written_objects == 0


@pytest.mark.parametrize("share", [0.01, 0.2, 0.9, 0.999])
def test_draws_cut_off_at_the_longest_retention_keep_their_mean(share):
    scale_s = exponential_scale_s(100 * share, 100)
    assert -scale_s * math.expm1(-100 / scale_s) == pytest.approx(100 * share)


@pytest.mark.parametrize(
    "columns", [([],), ([0, 0],), ([1, -1],), ([math.nan],), ([1], 0), ([1, 2], [1]), ([1], 1, 0)]
)
def test_a_senseless_catalogue_is_refused(columns):
    with pytest.raises(PolicyError):
        Catalogue.of(*columns)


def test_a_saved_plan_reads_back_exactly():
    plan = solve(mixed_catalogue(3, 3), PolicySettings(curve=BENT, miss_cost=MissCost.BYTES))
    names = ["/a?b=é", '"\n', "\udcff"]
    again, read_names = load_plan(dump_plan(plan, names), BENT)
    assert read_names == names
    assert again.retentions_s.tolist() == plan.retentions_s.tolist()
    assert (again.damage_per_request, again.miss_cost) == (plan.damage_per_request, MissCost.BYTES)


def test_a_version_1_plan_still_loads():
    plan, names = load_plan((FIXTURES / "plan-v1.json").read_text(), QUADRATIC)
    assert names == ["1", "2", "3"]
    assert plan.miss_ratio == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "version 2"),
        ({"format": "other"}, "not a plan"),
        ({"damage": "cubic"}, "--damage cubic"),
        ({"names": ["1"]}, "names"),
        ({"names": [1, 2, 3]}, "names"),
        ({"retentions_s": [1, -1, 1]}, "retentions_s"),
        ({"retentions_s": [1, None, 1]}, "retentions_s"),
        ({"rates_per_s": {"a": 1}}, "damaged"),
        ({"miss_price": math.nan}, "miss_price"),
        ({"retention_law": "normal"}, "normal"),
        ({"objective": {}}, "objective"),
    ],
)
def test_a_faulty_plan_is_refused_with_its_cause(change, cause):
    fields = json.loads((FIXTURES / "plan-v1.json").read_text())
    with pytest.raises(PolicyError, match=cause):
        load_plan(json.dumps(fields | change), QUADRATIC)


def test_a_plan_that_lacks_any_field_or_is_cut_short_is_refused():
    text = (FIXTURES / "plan-v1.json").read_text()
    fields = json.loads(text)
    lacking = [json.dumps({k: v for k, v in fields.items() if k != gone}) for gone in fields]
    for broken in [*lacking, text[:100], "", "[]"]:
        with pytest.raises(PolicyError, match="--plan"):
            load_plan(broken, QUADRATIC)
