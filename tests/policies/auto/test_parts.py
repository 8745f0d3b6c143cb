import math
import sys

import numpy as np
import pytest

from flashemu.damage import NAMED_CURVES, QUADRATIC
from policies.auto import columns
from policies.auto.classes import (
    AGES_S,
    BINS,
    CLASSES,
    UNSEEN_COUNT,
    bins_of,
    class_of,
    classes_of,
)
from policies.auto.forecast import fit
from policies.auto.history import NOWHERE, History
from policies.auto.probes import Probes, Requests
from policies.auto.rule import BYPASS, Ladder, Rule, Terms, cases_of, choose_at_prices
from policies.base import Bypass


@pytest.mark.parametrize("platform", [sys.platform, "darwin"])
def test_a_column_keeps_its_numbers_as_it_grows(monkeypatch, platform):
    monkeypatch.setattr(columns.sys, "platform", platform)
    numbers = columns.column("Q", 4)
    numbers[3] = 2**64 - 1
    assert columns.doubled(numbers).tolist() == [0, 0, 0, 2**64 - 1, 0, 0, 0, 0]


def test_history_agrees_with_a_dictionary_through_growth_forgetting_and_reloading():
    random, history, slots = np.random.default_rng(0), History(4096), {}
    keys = [0, 2**64 - 1, *(n << 40 for n in range(1, 2000))]
    keys += random.integers(2**64, size=4000, dtype=np.uint64).tolist()
    for request, key in enumerate(keys, 1):
        assert history.find(key) == NOWHERE
        slots[key] = history.add(key, request)
        if request % 500 == 0:
            history.forget(100, len(history), request, spared_from=request - 10)
            slots = {key: slot for key, slot in slots.items() if history.lasts[slot]}
            assert all(key in slots for key in keys[request - 11 : request])
    assert len(keys) - 1200 <= len(history) == len(slots) < len(keys) - 600
    assert [history.find(key) for key in keys] == [slots.get(key, NOWHERE) for key in keys]

    copy = History(4096)
    copy.load([np.tile(each, 2) for each in history.export(slice(1, history.end))])
    assert len(copy) == len(history)
    assert [copy.lasts[copy.find(k)] for k in keys] == [
        history.lasts[history.find(k)] for k in keys
    ]


def test_one_request_and_many_are_classed_alike():
    random = np.random.default_rng(0)
    counts = np.r_[0, 0.49, 0.5, 1, 1.5, np.exp(random.uniform(-2, 15, 500))]
    gaps = np.r_[0, 1, 3, 4, 2**40, np.exp(random.uniform(0, 25, 500))].astype(np.int64)
    digits = [len(np.base_repr(gap, 4)) if gap else 0 for gap in gaps.tolist()]
    one_by_one = [class_of(*each) for each in zip(counts.tolist(), digits, strict=True)]
    assert classes_of(counts, gaps).tolist() == one_by_one
    assert max(one_by_one) == CLASSES - 1


def test_an_age_falls_in_the_bin_of_the_shortest_retention_that_covers_it():
    ages_s = np.r_[0, 1, 2, 60, np.exp(np.random.default_rng(0).uniform(-15, 19, 500))]
    assert bins_of(ages_s).tolist() == np.searchsorted(AGES_S, ages_s, side="right").tolist()


def test_probes_count_what_a_direct_count_does():
    random = np.random.default_rng(0)
    times_s = np.sort(np.round(random.uniform(0, 500, 600)))
    keys = random.zipf(1.5, 600).astype(np.uint64)
    classes, probed = random.integers(3, size=600), random.random(600) < 0.3
    probes = Probes(1000)
    for batch in np.split(np.arange(600), [1, 50, 300]):
        i = batch[np.argsort(keys[batch], kind="stable")]
        requests = Requests(keys[i], times_s[i], classes[i], np.full(len(i), 0.5), probed[i])
        chosen = np.flatnonzero(probed[i])
        list(probes.observe(requests, chosen, random.random(len(chosen)), batch[-1], 1.0))

    observed, expected = np.zeros((2, CLASSES, BINS))
    for i in np.flatnonzero(probed):
        later_s = times_s[i + 1 :][keys[i + 1 :] == keys[i]] - times_s[i]
        np.add.at(observed[classes[i]], np.searchsorted(AGES_S, later_s, side="right"), 1)
        expected[classes[i]] += 0.5 * np.diff(
            np.minimum(AGES_S, times_s[-1] - times_s[i]), prepend=0
        )
    assert probes.observed == pytest.approx(observed)
    assert probes.expected() == pytest.approx(expected)


def test_without_evidence_the_forecast_is_poisson():
    nothing = np.zeros((CLASSES, BINS))
    hits = fit(nothing, nothing, span_s=1000.0, requests=1e5)
    near = AGES_S < 500
    assert hits[:, near] == pytest.approx(np.tile(AGES_S[near] / 1000, (CLASSES, 1)))
    assert (np.diff(hits, axis=1) >= 0).all()


def poisson_rule(rate_per_s, curve=QUADRATIC, **terms):
    """A rule under which an object whose count is 0 has that rate."""
    hits = np.tile(AGES_S * rate_per_s / UNSEEN_COUNT, (CLASSES, 1))
    return Rule(Ladder(curve), hits, Terms(**{"span_s": 1e9} | terms))


@pytest.mark.parametrize(("rate", "price"), [(1, 100), (0.01, 1e3), (0.001, 1e9), (300, 0.5)])
def test_with_a_known_rate_the_rule_gives_the_papers_retention(rate, price):
    optimum_s = (math.sqrt(1 + price * rate**2) - 1) / rate
    chosen_s = poisson_rule(rate, miss_price=price).choose(0, 0, 1.0, math.inf).retention_s
    assert optimum_s / 1.25 < chosen_s < optimum_s * 1.25


def test_a_refusal_names_the_cost_that_decided_it():
    for terms, refusal in (
        ({"miss_price": 1e-9}, Bypass.NOT_WORTH_WEAR),
        ({"miss_price": 1e9, "rent": 2.0}, Bypass.NOT_WORTH_SPACE),
    ):
        choice = poisson_rule(1.0, **terms).choose(0, 0, 1.0, math.inf)
        assert (choice.retention_s, choice.refusal) == (0, refusal)


def test_hits_after_a_copy_is_of_use_do_not_pay_for_it():
    rule = poisson_rule(1.0, NAMED_CURVES["flat"], miss_price=0.1)
    assert rule.choose(0, 0, 1.0, 100.0).retention_s
    assert not rule.choose(0, 0, 1.0, 3.0).retention_s


def test_a_day_of_evidence_does_not_buy_years_of_costly_retention():
    rule = poisson_rule(1.0, NAMED_CURVES["nand"], miss_price=1.0, span_s=86_400.0)
    assert rule.choose(0, 0, 1.0, math.inf).retention_s == pytest.approx(3 * 86_400, rel=0.05)


@pytest.mark.parametrize("curve", ["quadratic", "flat", "nand"])
def test_many_requests_at_many_prices_get_what_the_rule_gives_each(curve):
    random, ladder = np.random.default_rng(0), Ladder(NAMED_CURVES[curve])
    hits = np.cumsum(random.exponential(1, (CLASSES, BINS)) * AGES_S**0.7, axis=1) / 1e4
    counts, gaps = np.exp(random.uniform(-2, 6, 200)), random.integers(10**4, size=200)
    costs, useful_s = np.exp(-random.uniform(0, 12, 200)), random.choice([30, 1e5, 9e7], 200)
    prices = np.geomspace(1e-4, 1e4, 8) ** (3 if curve == "quadratic" else 1) * ladder.wear[-20]
    rents = 2.0 ** -random.integers(15, 30, size=8) * (np.arange(8) % 2)
    cases = cases_of(hits, counts, gaps, costs, useful_s)
    rungs = choose_at_prices(ladder, cases, slice(None), prices, rents, 1e6)[cases.of_request]
    together = np.where(rungs == BYPASS, 0, ladder.array_s[rungs])
    rules = [Rule(ladder, hits, Terms(p, 1e6, rent=r)) for p, r in zip(prices, rents, strict=True)]
    requests = zip(counts, gaps.tolist(), costs, useful_s, strict=True)
    alone = [[rule.choose(*request).retention_s for rule in rules] for request in requests]
    assert 0.2 < np.mean(together > 0) < 0.9
    # Single precision and rounded rents may tip a near tie.
    assert np.mean(together == alone) > 0.98
