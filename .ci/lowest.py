"""Prints pip constraints: each dependency at the lowest version that pyproject.toml allows.

The tools that run the tests stay at the versions in constraints.txt.
"""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent


def name_of(requirement: str) -> str:
    return re.split(r"[^\w.-]", requirement)[0].lower().replace("_", "-")


def main() -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for requirement in project["dependencies"]:
        lowest = re.search(r">=([\d.]+)", requirement.partition(";")[0])
        if lowest is None:
            raise SystemExit(f"pyproject.toml: {requirement} states no lowest version")
        print(f"{name_of(requirement)}=={lowest[1]}")
    tools = {name_of(each) for each in project["optional-dependencies"]["test"]}
    for line in (ROOT / "constraints.txt").read_text().splitlines():
        if name_of(line) in tools:
            print(line)


if __name__ == "__main__":
    main()
