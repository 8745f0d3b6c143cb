"""Reads the value of `--damage`."""

import math
import os
from pathlib import Path

from flashemu.damage import NAMED_CURVES, DamageCurve, Polynomial
from flashemu.damage_table import Point, measured_curve, read_damage_table
from flashemu.parsing.errors import InputError
from flashemu.parsing.units import parse_duration


def parse_damage(spec: str) -> DamageCurve:
    """A curve by its name, its `spec`, or the path of a CSV of retention and endurance."""
    if spec in NAMED_CURVES or spec.startswith(("poly:", "table:")):
        return parse_curve(spec)
    if os.path.exists(spec) or os.sep in spec or "." in spec:
        return read_damage_table(Path(spec))
    return parse_curve(spec)


def parse_curve(spec: str) -> DamageCurve:
    """The curve with this `spec`. It never opens a file, so stored text can be given to it."""
    if spec in NAMED_CURVES:
        return NAMED_CURVES[spec]
    if spec.startswith("poly:"):
        return _polynomial(spec)
    if spec.startswith("table:"):
        return _table(spec)
    raise InputError(
        f"{spec!r} is not a damage curve: use {', '.join(NAMED_CURVES)}, poly:a1,a2,… "
        "or a CSV file of retention and endurance"
    )


def _polynomial(spec: str) -> Polynomial:
    try:
        coefficients = [float(term) for term in spec.removeprefix("poly:").split(",")]
    except ValueError:
        raise InputError(f"{spec!r}: coefficients must be numbers, as in poly:0,1") from None
    if not all(0 <= term < math.inf for term in coefficients) or not any(coefficients):
        raise InputError(f"{spec!r}: coefficients must be finite, none negative, and not all zero")
    while not coefficients[-1]:
        coefficients.pop()
    curve = Polynomial(tuple(coefficients))
    if not math.isfinite(curve.endurance(2**64)):
        raise InputError(f"{spec!r}: damage overflows at the longest retention; use lower powers")
    return curve


def _table(spec: str) -> DamageCurve:
    points = []
    for number, pair in enumerate(spec.removeprefix("table:").split(","), start=1):
        retention, _, endurance = pair.partition("=")
        try:
            points.append(Point(parse_duration(retention), float(endurance), f"point {number}"))
        except ValueError:
            raise InputError(
                f"{pair!r} is not retention=endurance; write it like table:3d=150000,3y=3000"
            ) from None
    return measured_curve(points, repr(spec))
