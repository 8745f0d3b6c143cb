"""Writes each figure as a plot and a CSV, and the report that holds them all."""

import math
import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from darecache.paper import figures
from darecache.paper.claims import Claim, figure
from darecache.paper.closed_form import TRADE_OFF_ALPHA, LargeCache
from darecache.paper.studies import Estimate, Point, Results, Study
from darecache.paper.terms import TERMS
from darecache.paper.trials import RIVAL_RETENTION_REACH, STARRED
from darecache.report import Page, save_plot, write_csv

REPORT_NAME = "report.html"

_POINT_COLUMNS = (
    "zipf",
    "cache_size",
    "policy",
    "damage",
    "damage_ci95",
    "miss_ratio",
    "miss_ratio_ci95",
    "damage_ratio",
    "damage_ratio_ci95",
)


class _Report(Page):
    def __init__(self, directory: Path) -> None:
        super().__init__("Optimal Storage Aware Caching Policies, run again")
        self._directory = directory

    def figure(
        self, name: str, plot: Figure, headers: Sequence[str], rows: Iterable[Sequence[object]]
    ) -> None:
        save_plot(plot, self._directory / f"{name}.png")
        write_csv(self._directory / f"{name}.csv", headers, rows)
        self.plot(plot, f"Saved as {name}.png, with its data in {name}.csv.")

    def points(self, name: str, plot: Figure, points: list[Point]) -> None:
        rows = [
            (*point[:3], *("" if math.isnan(x) else x for estimate in point[3:] for x in estimate))
            for point in points
        ]
        self.figure(name, plot, _POINT_COLUMNS, rows)


def publish(results: Results, claims: list[Claim], directory: Path) -> None:
    design = results.design
    page = _Report(directory)
    page.paragraph(
        "The studies of Shukla and Abouzeid (arXiv 1606.06339), with the retention objective "
        f"corrected. Simulated points are means of {design.iterations} iterations from seed "
        f"{design.seed}, with 95% confidence intervals. Files have size 1, a miss costs 1, caches "
        "start empty, and damage is quadratic unless stated."
    )
    page.heading("Terms")
    page.bullets(TERMS)
    page.heading("The claims")
    page.table(
        ("Claim", "Measured", "Reproduced"),
        [(each.claim, each.measured, "yes" if each.reproduced else "no") for each in claims],
        figures=False,
    )
    page.paragraph(
        "The simulated verdicts rest on choices that the paper leaves open, stated with each "
        "figure. Two matter most: how a file that is never evicted is charged (figures 1 and 5), "
        "and that DARE-Δ pays for each retention that it draws (figure 3). darecache's "
        "docs/research/paper.md measures the other readings."
    )
    _offline(page, results)
    _trade_offs(page, results)
    _online(page, results)
    _starred(page, results)
    _theorems(page, results)
    page.save(directory / REPORT_NAME)


def _traffic(study: Study) -> str:
    return f"{study.requests:,} requests for {study.objects:,} files"


def _offline(page: _Report, results: Results) -> None:
    page.heading("Figure 1: offline damage and misses against cache size")
    page.paragraph(
        f"{_traffic(results.design.offline)}, one a slot. Every miss is written. DARE retains a "
        "file until its last use, and the others until they evict it. Chosen here: a file never "
        "evicted is charged to the end of the run, and of the files never requested again FiF "
        "evicts the one idle longest."
    )
    page.points("figure1-offline", figures.offline_figure(results.offline), results.offline)


def _trade_offs(page: _Report, results: Results) -> None:
    page.heading("Figure 2: damage against the miss ratio")
    page.paragraph(
        f"The optimum of the retention program for a large cache, with Zipf α = {TRADE_OFF_ALPHA} "
        "and exponential retention. It is exact, so it has no intervals. Dotted lines give the "
        "true damage of solving the objective as printed. Chosen here: the numbers of files, "
        "and a coefficient of 1 for each curve."
    )
    plot = figures.trade_off_figure(results.trade_offs)
    page.figure("figure2-trade-off", plot, LargeCache._fields, results.trade_offs)
    page.paragraph("Quadratic damage per request in a large cache, by how retentions are chosen:")
    page.table(
        ("Files", "α", "ε", "Exponential", "Printed objective", "Fixed", "One for all files"),
        [[f"{value:.6g}" for value in row[1:]] for row in results.reference],
    )


def _online(page: _Report, results: Results) -> None:
    page.heading("Figure 3: DARE-Δ against LRU, FIFO and RND")
    page.paragraph(
        "Poisson arrivals at λ = 1/m^α a second. DARE-Δ aims at the paper's ε. Each rival has the "
        "one fixed retention at which it misses as often as DARE-Δ did on the same requests. "
        "Its damage is left out where, in any iteration, it still misses more at "
        f"{RIVAL_RETENTION_REACH} times the retention that a large cache needs; the middle row "
        f"shows how near it came. Chosen here: {_traffic(results.design.online)}, and the cache "
        "sizes."
    )
    page.points("figure3-online", figures.online_figure(results.online), results.online)


def _starred(page: _Report, results: Results) -> None:
    page.heading("Figure 4: the policies that may skip a write, against DARE-Δ")
    page.paragraph(
        f"{_traffic(results.design.starred)}. DARE* and LRU* see one request a slot; DARE-Δ sees "
        "the same requests as Poisson arrivals at one a slot, and takes each one's miss ratio as "
        "its ε. Chosen here: DARE* skips every write that would not be hit, and a full LRU* skips "
        "a file whose previous request is older than the last use of every file that it holds."
    )
    page.points("figure4-starred", figures.starred_figure(results.starred), results.starred)
    page.heading("Figure 5: competitive ratios")
    page.paragraph(
        "The starred policy's damage ÷ DARE-Δ's, from the runs of figure 4. In a large cache a "
        "starred policy keeps popular files for much of the run on one write, so the ratio depends "
        "on the horizon. DARE-Δ also misses more often than the ε that it is given, so the two are "
        "not at equal miss ratios."
    )
    ratios = [point for point in results.starred if point.policy in STARRED]
    page.points("figure5-competitive", figures.competitive_figure(ratios), ratios)
    sizes = sorted({point.cache_size for point in ratios})
    series = list(dict.fromkeys((point.policy, point.zipf) for point in ratios))
    by_place = {(p.cache_size, p.policy, p.zipf): p.ratio for p in ratios}
    page.table(
        ("Cache size", *(f"{policy}, α = {alpha}" for policy, alpha in series)),
        [(str(size), *(_interval(by_place[size, *each]) for each in series)) for size in sizes],
    )


def _theorems(page: _Report, results: Results) -> None:
    page.heading("The theorems against exact optima")
    page.paragraph(
        "Theorem 1 is checked by integer programming, and theorem 2 by solving eviction "
        "exactly, as a Markov decision process. "
        "The excess is how much more the paper's policy pays than the optimum."
    )
    page.table(
        ("Cases", "Count", "Not optimal", "Mean excess", "Worst excess"),
        [
            (
                f"Theorem {number}: {verdict.cases}",
                str(len(verdict.gaps)),
                str(verdict.failures),
                f"{statistics.fmean(verdict.gaps):.2%}",
                f"{max(verdict.gaps):.2%}",
            )
            for number, verdicts in ((1, results.theorem_1), (2, results.theorem_2))
            for verdict in verdicts
        ],
    )


def _interval(estimate: Estimate) -> str:
    margin = "" if math.isnan(estimate.margin) else f" ± {figure(float(f'{estimate.margin:.2g}'))}"
    return figure(estimate.mean) + margin
