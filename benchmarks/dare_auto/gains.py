"""Damage against the tuned baseline and the offline bound, with unlimited capacity."""

import math
from statistics import geometric_mean

import numpy as np

from benchmarks.dare_auto.runs import Sweep, run
from darecache.output import print_table
from flashemu.damage import NAMED_CURVES
from policies.offline.bound import DamageBound
from policies.settings import MissCost, PolicySettings


def gain(frontier, result, target=0.0):
    """Hits beyond a target earn nothing. NaN if the baseline cannot match, or for no damage."""
    point = frontier.at(max(target, result.miss_ratio))
    return point.damage / result.damage if point and result.damage else math.nan


def print_gains(title, headers, rows, gains):
    known = [each for each in gains if each > 0]
    if known:
        title += f": geometric mean {geometric_mean(known):.2f}×, least {min(known):.2f}×"
        title += f", {sum(each < 1 for each in known)} lost"
    if len(known) < len(gains):
        title += f" (no gain is defined for {len(gains) - len(known)} of {len(gains)} rows)"
    if rows:
        print_table(rows, headers, title)


def sweep_of(case, settings, frontier, ratios):
    point = frontier.at(ratios[len(ratios) // 2]) or frontier.points[0]
    by_bytes = settings.miss_cost is MissCost.BYTES
    total_cost = case.request_bytes if by_bytes else len(case.trace.keys)
    return Sweep(case.trace, settings, (point.damage or 1.0) / total_cost)


def by_price(cases, curve_name):
    curve = NAMED_CURVES[curve_name]
    rows, gains = [], []
    for case in cases:
        trace, frontier = case.trace, case.baseline.frontier(curve)
        sweep = sweep_of(case, PolicySettings(curve=curve), frontier, case.ratios)
        bound = DamageBound(trace.times_s, trace.keys, trace.sizes, curve, tolerance=0.02)
        for ratio in case.ratios:
            result = sweep.nearest(ratio)
            gains.append(gain(frontier, result))
            least = bound.at(result.miss_ratio)
            rows.append(
                (
                    case.name,
                    f"{ratio}",
                    f"{result.miss_ratio:.3f}",
                    f"{result.damage:.3g}",
                    f"{gains[-1]:.2f}",
                    f"{result.damage / least:.1f}" if least else "-",
                    f"{result.requests_per_s:,.0f}",
                )
            )
    headers = ("Trace", "Row", "Reached", "Damage", "Gain", "÷ bound", "Requests/s")
    print_gains(f"--miss-price, {curve_name}", headers, rows, gains)


def by_byte_price(cases, curve_name):
    settings = PolicySettings(curve=NAMED_CURVES[curve_name], miss_cost=MissCost.BYTES)
    rows, gains = [], []
    for case in cases:
        if not np.ptp(case.object_sizes):
            continue
        frontier = case.baseline.frontier(settings.curve, by_bytes=True)
        sweep = sweep_of(case, settings, frontier, case.byte_ratios)
        for ratio in case.byte_ratios:
            result = sweep.nearest(ratio)
            gains.append(gain(frontier, result))
            rows.append((case.name, f"{ratio}", f"{result.miss_ratio:.3f}", f"{gains[-1]:.2f}"))
    headers = ("Trace", "Byte miss ratio", "Reached", "Gain")
    print_gains(f"--miss-cost bytes, {curve_name}", headers, rows, gains)


def by_target(cases, curve_name):
    """Prints the table, and returns each case's runs for the plot."""
    curve = NAMED_CURVES[curve_name]
    rows, gains, found = [], [], []
    for case in cases:
        found.append([])
        frontier = case.baseline.frontier(curve)
        for ratio in case.ratios:
            result = run(case.trace, PolicySettings(curve=curve, miss_target=ratio))
            found[-1].append(result)
            gains.append(gain(frontier, result, ratio))
            excess = f"{result.late_miss_ratio - ratio:+.3f}"
            rows.append(
                (case.name, f"{ratio}", f"{result.miss_ratio:.3f}", excess, f"{gains[-1]:.2f}")
            )
    headers = ("Trace", "Target", "Reached", "Second half − target", "Gain")
    print_gains(f"--miss-target, {curve_name}", headers, rows, gains)
    return found
