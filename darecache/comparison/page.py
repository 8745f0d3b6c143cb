"""The HTML report of a comparison."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from darecache.comparison.flags import tuning_flags
from darecache.comparison.results import Comparison
from darecache.comparison.runs import Outcome
from darecache.comparison.summary import BASELINE, BOUND, FOR_OPERATORS, HEADERS, Summary
from darecache.report import Page, new_plot

_MOST_MISSES_SHOWN = 0.9
"""As a share of the way from the least miss ratio to 1, beyond which a cache is pointless."""
_LEAST_GAIN_SHOWN = 0.05


def save_report(summary: Summary, source: str, notes: Sequence[str], path: Path) -> None:
    found = summary.comparison
    page = Page(f"What {source} costs in flash wear")
    page.paragraph(summary.headline())
    _table(page, summary.rows())
    page.bullets(summary.explanations())
    page.paragraph(summary.recommendation())
    page.code(summary.command)
    page.paragraph(FOR_OPERATORS)

    page.heading("Damage against misses")
    bound = " No policy that writes only on a miss can get under the offline bound."
    page.plot(
        _damage_plot(found, by_bytes=False),
        "Total damage against miss ratio; lower is better." + bound * bool(found.bound),
    )
    caption = "The same runs against byte miss ratio, with the baseline tuned for bytes."
    hint = " To have the policies save bytes in place of requests, give --miss-cost bytes."
    page.plot(_damage_plot(found, by_bytes=True), caption + hint * (not found.by_bytes))
    page.heading("Gain over the tuned baseline")
    page.plot(
        _gain_plot(found),
        "The baseline's damage over each policy's; above 1 is a saving. "
        f"Runs under {_LEAST_GAIN_SHOWN} are left out.",
    )

    page.heading("The workload")
    page.bullets(note.strip() for note in notes)
    page.heading("Every run")
    page.paragraph(
        "Give darecache simulate the same workload, --damage and --capacity to repeat a row."
    )
    runs = [
        [" ".join([label, *tuning_flags(outcome.settings)]), *summary.cells(outcome)]
        for label, outcomes in _distinct_curves(found).items()
        for outcome in outcomes
    ]
    _table(page, runs)
    page.save(path)


def _table(page: Page, rows: Sequence[Sequence[str]]) -> None:
    """Only the first column may wrap, so that no figure is parted from its unit."""
    headers, *body = (
        [label, *(cell.replace(" ", "\N{NO-BREAK SPACE}") for cell in cells)]
        for label, *cells in [HEADERS, *rows]
    )
    page.table(headers, body)


def _distinct_curves(found: Comparison) -> Mapping[str, Sequence[Outcome]]:
    """Policies with the same results share a line, which would otherwise hide all but one."""
    names: dict[tuple[tuple[float, float], ...], list[str]] = {}
    for name, outcomes in found.curves.items():
        names.setdefault(tuple((o.miss_ratio, o.damage) for o in outcomes), []).append(name)
    return {" = ".join(same): found.curves[same[0]] for same in names.values()}


def _draw(
    panel: Axes, points: Sequence[tuple[float, float]], until: float, **style: object
) -> None:
    shown = sorted((x, y) for x, y in points if x <= until and 0 < y < math.inf)
    panel.plot([x for x, _ in shown], [y for _, y in shown], **style)  # type: ignore[arg-type]


def _new_panel(found: Comparison, by_bytes: bool, label: str) -> tuple[Figure, Axes, float]:
    """With the highest miss ratio worth showing."""
    figure, (panel,) = new_plot()
    panel.set(xlabel="byte miss ratio" if by_bytes else "miss ratio", ylabel=label)
    least = found.practice.ratio(by_bytes)
    until = max(least + _MOST_MISSES_SHOWN * (1 - least), found.chosen.ratio(by_bytes))
    return figure, panel, until


def _finish(figure: Figure, panel: Axes, chosen: tuple[float, float]) -> Figure:
    style = {"marker": "o", "markersize": 13, "fillstyle": "none", "linestyle": "none"}
    _draw(panel, [chosen], 1.0, color="black", label="chosen point", **style)
    if 0 < panel.dataLim.ymax < math.inf:
        panel.set_yscale("log")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def _damage_plot(found: Comparison, *, by_bytes: bool) -> Figure:
    figure, panel, until = _new_panel(found, by_bytes, "damage")
    for label, outcomes in _distinct_curves(found).items():
        points = [(each.ratio(by_bytes), each.damage) for each in outcomes]
        _draw(panel, points, until, marker="o", markersize=4, label=label)
    points = [(each.ratio(by_bytes), each.damage) for each in found.frontiers[by_bytes].points]
    _draw(panel, points, until, color="black", drawstyle="steps-post", label=BASELINE)
    if found.bound and not by_bytes:
        _draw(panel, list(found.bound.items()), until, color="grey", linestyle="--", label=BOUND)
    return _finish(figure, panel, (found.chosen.ratio(by_bytes), found.chosen.damage))


def _gain_plot(found: Comparison) -> Figure:
    figure, panel, until = _new_panel(found, found.by_bytes, "gain")
    for label, outcomes in _distinct_curves(found).items():
        points = [(each.ratio(found.by_bytes), found.gain(each) or 0) for each in outcomes]
        points = [(ratio, gain) for ratio, gain in points if gain >= _LEAST_GAIN_SHOWN]
        _draw(panel, points, until, marker="o", markersize=4, label=label)
    panel.axhline(1, color="black", label=BASELINE)
    _finish(figure, panel, (found.chosen.ratio(found.by_bytes), found.gain(found.chosen) or 0))
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panel.yaxis.set_major_formatter("{x:g}x")
    panel.yaxis.set_minor_formatter("")
    return figure
