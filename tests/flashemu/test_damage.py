import math
import subprocess
import sys

import numpy as np
import pytest

from flashemu.damage import NAMED_CURVES, QUADRATIC, Measured
from flashemu.damage_spec import parse_curve, parse_damage
from flashemu.parsing.errors import InputError
from flashemu.parsing.units import DAY_S, YEAR_S

SPECS = [*NAMED_CURVES, "poly:0.5,0,1e-3", "table:0.25=1e6,3d=1500.5,1e17=2"]
TABLE = Measured((3 * DAY_S, 30 * DAY_S, 547.5 * DAY_S), (150_000.0, 20_000.0, 3000.0))


@pytest.mark.parametrize(
    ("spec", "retention_s", "damage"),
    [
        ("linear", 3, 3),
        ("quadratic", 3, 9),
        ("cubic", 3, 27),
        ("poly:2,0,1", 3, 33),
        ("flat", 1e9, 1),
        ("nand", 0, 1 / 150_000),
        ("nand", 3 * DAY_S, 1 / 150_000),
        ("nand", 10 * YEAR_S, 1 / 3000),
        ("table:1=1000,100=10", 10, 1 / 100),
    ],
)
def test_curves_give_their_defining_values(spec, retention_s, damage):
    assert parse_damage(spec).at(retention_s) == pytest.approx(damage)


@pytest.mark.parametrize("spec", SPECS)
def test_a_curve_never_falls_agrees_with_itself_and_survives_as_text(spec):
    curve, retentions_s = parse_damage(spec), np.append(0, np.geomspace(1e-3, 1e9, 200))
    damages = curve.over(retentions_s)
    assert damages == pytest.approx([curve.at(each) for each in retentions_s])
    assert (np.diff(damages) >= 0).all()
    assert parse_curve(curve.spec) == curve


def test_rated_cycles_at_the_longest_retention_wear_a_device_out():
    one_fill = 1000 * QUADRATIC.at(3 * YEAR_S)
    assert QUADRATIC.cycles(one_fill, 1000) == pytest.approx(1)
    assert QUADRATIC.life_s(one_fill, 1000) == pytest.approx(3000)
    assert QUADRATIC.life_s(0, 1000) == math.inf


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("quadratc", "not a damage curve"),
        ("missing.csv", "cannot read missing.csv"),
        ("poly:", "must be numbers"),
        ("poly:1,-1", "none negative"),
        ("poly:0,0", "not all zero"),
        ("poly:nan", "finite"),
        ("poly:" + "1," * 50 + "1", "overflows"),
        ("table:3d", "retention=endurance"),
        ("table:3d=5", "needs 2 to"),
        ("table:3d=5,4d=nan", "point 2"),
    ],
)
def test_a_bad_curve_is_refused(spec, cause):
    with pytest.raises(InputError, match=cause):
        parse_damage(spec)


@pytest.mark.parametrize(
    "text",
    [
        "retention,endurance\n3d,150000\n30d,20000\n1.5y,3000\n",
        "259200,150000\n2592000,2e4\n47304000,3000",
        "# a part\r\n\r\n1.5 years , 3k\r\n3 Days , 150K\r\n30d , 20k\r\n,\r\n",
        "Retention;Endurance\n3d;150.000\n30d;20\xa0000\n1,5y;3'000\n",
        'Retention (days),P/E cycles\n3,"150,000"\n30,"20,000.00"\n547.5,"3,000"\n',
        "sep=;\nEndurance against retention;;\ncycles;note;retention_days\n"
        "150000;é;3\n20000;;30\n3000;a,b;547,5\n",
        "days\tendurance (thousands)\n3\t150\n30\t20\n547.5\t3\n3\t150\n",
        "retention   endurance\n3d   150000\n30d  20000\n1.5y   3000\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_table_reads_the_same_however_it_was_saved(text, encoding, tmp_path):
    (tmp_path / "curve").write_bytes(text.encode(encoding))
    assert parse_damage(str(tmp_path / "curve")) == TABLE


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "needs 2 to 256 points, not 0"),
        ("a,b\n1,2\n3,1\n", "line 1 names no retention and endurance"),
        ("retention,endurance\n3d,9\nsoon,1\n", "line 3: 'soon' is not a retention"),
        ("retention,endurance\n3d,9\n4d\n", "line 3: a value is missing"),
        ("retention,endurance\n3d,150,000\n4d,9\n", "line 2: more than 2 values"),
        ("retention;endurance\n1.000;9\n5000;1\n", "line 2: '1.000' could hold a decimal mark"),
        ("retention,endurance\n#DIV/0!,9\n4d,2\n5d,1\n", "line 2: '#div/0!' is not a retention"),
        ("retention,endurance\n3d,\n4d,\n", "line 2: '' is not a count"),
        ("1d,10\n2d,20\n", "line 1 and line 2: endurance rises"),
        ("1d,10\n24h,20\n", "two endurances"),
        ("0,10\n2d,5\n", "line 1: retention and endurance must be above 0"),
        ("1d,10\n2d,-5\n", "line 2: retention and endurance must be above 0"),
        ("retention (fortnights),endurance\n1,9\n2,1\n", "'fortnights' is not a unit"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(text, cause, tmp_path):
    (tmp_path / "curve.csv").write_text(text)
    with pytest.raises(InputError, match=f"curve.csv: .*{cause}"):
        parse_damage(str(tmp_path / "curve.csv"))


def test_flags_load_without_numpy():
    modules = "darecache.flags.device, darecache.commands.inspect, flashemu.damage_spec"
    subprocess.run(
        [sys.executable, "-c", f"import sys, {modules}; sys.exit('numpy' in sys.modules)"],
        check=True,
    )
