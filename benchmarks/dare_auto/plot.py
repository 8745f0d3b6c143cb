"""Damage against miss ratio: dare-auto, given only a target, beside the tuned baseline."""

import numpy as np

from darecache.report import COLOURS, new_plot, plot_text
from flashemu.damage import NAMED_CURVES

MARGIN = 0.03
COLUMNS = 3


def save_plot(path, cases, runs_by_curve):
    pairs = [
        (name, *pair)
        for name, runs in runs_by_curve.items()
        for pair in zip(cases, runs, strict=True)
    ]
    figure, panels = new_plot(columns=COLUMNS, rows=-(-len(pairs) // COLUMNS))
    for panel, (name, case, runs) in zip(panels, pairs, strict=False):
        _draw(panel, case, name, runs)
    panels[0].legend(frameon=False)
    figure.suptitle("Flash damage at each miss target (lower is better)", fontsize=15)
    figure.set_figheight(0.7 * figure.get_figheight())
    figure.savefig(path)


def _draw(panel, case, curve_name, runs):
    ours = [(max(t, run.miss_ratio), run.damage) for t, run in zip(case.ratios, runs, strict=True)]
    frontier = case.baseline.frontier(NAMED_CURVES[curve_name])
    ratios = np.linspace(min(ours)[0] - MARGIN, max(ours)[0] + MARGIN, 300)
    baseline = [(ratio, point.damage) for ratio in ratios if (point := frontier.at(ratio))]
    panel.plot(*zip(*baseline, strict=True), label="Tuned with hindsight", color=COLOURS[1], lw=2)
    panel.plot(*zip(*ours, strict=True), "o", label="dare-auto", color=COLOURS[0])
    panel.set(xlabel="Miss ratio: the target, or more if missed", ylabel="Damage", yscale="log")
    panel.set_title(f"{plot_text(case.name)}, {curve_name} damage")
