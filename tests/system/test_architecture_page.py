"""The architecture page maps the tree as it is."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGES = ("darecache", "flashemu", "loadgen", "policies", "proxy", "benchmarks")
PAGE = (ROOT / "docs/internals/architecture.md").read_text("utf-8")
NAMED = set(re.findall(rf"`((?:{'|'.join(PACKAGES)}|tests|deploy)/[\w./-]*)`", PAGE))


def test_every_folder_of_source_is_on_the_page():
    folders = {
        f"{module.parent.relative_to(ROOT).as_posix()}/"
        for package in PACKAGES
        for module in (ROOT / package).glob("*/**/*.py")
    }
    assert folders
    assert folders - NAMED == set()


def test_every_path_on_the_page_exists():
    assert [path for path in NAMED if not (ROOT / path).exists()] == []
