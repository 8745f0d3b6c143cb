"""The docs' Python examples run, their links lead somewhere, and the released names remain."""

import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

from policies.base import Bypass
from proxy.http.storing import Unstorable
from proxy.outcomes import Exclusion, NotStored

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = [
    pytest.param(code, id=str(page.relative_to(ROOT)))
    for page in PAGES
    for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
]
RELEASED = {
    "flashemu": "Cleaning CorruptObjectError DamageCurve DeviceStats IdealDevice InputError Loss "
    "NandDevice NandSettings WriteRefusedError parse_damage",
    "policies": "Bypass MissCost Policy PolicyError PolicySettings RetentionLaw build_policy",
    "loadgen": "SimulationResult Workload ZipfWorkload read_trace simulate",
}


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("code", EXAMPLES)
def test_an_example_runs_and_prints(code, tmp_path):
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_leads_to_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in readme] == []


@pytest.mark.parametrize("reasons", [Bypass, Exclusion, NotStored, Unstorable])
def test_the_manual_explains_every_reason_for_not_storing(reasons):
    manual = (ROOT / "docs/troubleshooting.md").read_text("utf-8")
    assert [reason for reason in reasons if f"`{reason.value}`" not in manual] == []


@pytest.mark.parametrize("name", RELEASED)
def test_released_names_are_still_offered(name):
    package = importlib.import_module(name)
    assert set(RELEASED[name].split()) <= set(package.__all__)
    assert all(callable(getattr(package, offered)) for offered in package.__all__)
