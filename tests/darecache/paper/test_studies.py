import csv
import math
from dataclasses import replace

import pytest

from darecache.paper.claims import judge
from darecache.paper.publish import publish
from darecache.paper.studies import Design, Estimate, run_studies
from darecache.paper.trials import Case, online_trial, starred_trial
from tests.support import assert_refused, run_cli


@pytest.fixture(scope="module")
def results():
    quick = Design.of(quick=True, iterations=2, seed=1)
    design = replace(
        quick,
        offline=quick.offline._replace(requests=1000, cache_sizes=(50, 200)),
        online=quick.online._replace(requests=1000, cache_sizes=(15, 120)),
        starred=quick.starred._replace(requests=2000, cache_sizes=(10, 100)),
        theorem_cases=2,
    )
    return run_studies(design, 2, lambda: None)


def test_each_figure_has_a_plot_and_a_csv_and_the_report_holds_them_all(results, tmp_path):
    publish(results, judge(results), tmp_path)
    plots, tables = sorted(tmp_path.glob("*.png")), sorted(tmp_path.glob("*.csv"))
    assert [plot.stem for plot in plots] == [table.stem for table in tables]
    assert (tmp_path / "report.html").read_text().count("data:image/png") == len(plots) == 5
    with tables[0].open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 2 * 2 * 5
    assert all(float(row["damage_ci95"]) > 0 for row in rows)
    # The paper's terms are defined before any claim uses them.
    opening = (tmp_path / "report.html").read_text("utf-8").partition("The claims")[0]
    for term in ("ε is", "α is", "FiF (Farthest", "DARE (Damage-Aware", "DARE-Δ is", "DARE* and"):
        assert term in opening


def test_a_pooled_point_is_the_mean_of_its_seeded_trials(results):
    cases = [
        case
        for study, case in results.design.trials
        if study == results.design.starred and (case.alpha, case.cache_size) == (0.65, 10)
    ]
    point = next(point for point in results.starred if point[:3] == (0.65, 10, "DARE*"))
    assert point.ratio == Estimate.of([starred_trial(case)["DARE*"].ratio for case in cases])


def test_verdicts_follow_the_measurements(results):
    def with_ratio(points, ratio):
        return [point._replace(ratio=Estimate(ratio, 0)) for point in points]

    def verdicts(ratio):
        studies = {name: getattr(results, name) for name in ("offline", "online", "starred")}
        changed = replace(results, **{k: with_ratio(v, ratio) for k, v in studies.items()})
        return [claim.reproduced for claim in judge(changed)]

    assert verdicts(2.5) == [True, True, True, True, False, False, False]
    assert verdicts(1.0) == [False, False, True, False, True, False, False]


def test_rivals_are_tuned_to_the_miss_ratio_of_dare_delta():
    outcomes = online_trial(Case(0.65, 200, 10_000, 120, seed=0))
    for rival in ("LRU", "FIFO", "RND"):
        assert outcomes[rival].miss_ratio == pytest.approx(outcomes["DARE-Δ"].miss_ratio, abs=0.003)
        assert outcomes[rival].ratio == pytest.approx(46.6436 / 82.1066, rel=0.1)


def test_a_rival_that_cannot_match_has_no_damage_figure():
    outcomes = online_trial(Case(0.65, 200, 3000, 10, seed=0))
    assert math.isnan(outcomes["LRU"].damage)
    assert outcomes["LRU"].miss_ratio > outcomes["DARE-Δ"].miss_ratio


def test_intervals_use_students_t():
    assert Estimate.of([1, 2, 3]) == pytest.approx((2, 4.302653 / math.sqrt(3)))


def test_an_unusable_folder_is_refused_before_any_work(tmp_path):
    (tmp_path / "file").touch()
    assert_refused(run_cli("paper", "--out", tmp_path / "file"), "--out", "file")
