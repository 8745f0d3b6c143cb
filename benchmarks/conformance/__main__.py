"""Install http-cache-tests, run it, and exit 1 if fewer tests pass than the targets."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.serving.processes import Darecache, free_port, listening

PACKAGE, VERSION = "http-cache-tests", "0.4.5"
TARGETS = {"required": 141, "optimal": 77}
HERE = Path(__file__).parent


def install(directory: Path) -> Path:
    suite = directory / "node_modules" / PACKAGE
    if not suite.exists():
        options = ["--ignore-scripts", "--no-audit", "--no-fund", "--no-package-lock"]
        command = ["npm", "install", *options, "--prefix", str(directory), f"{PACKAGE}@{VERSION}"]
        subprocess.run(command, check=True, stdout=sys.stderr)
    return suite


def node_json(suite: Path, script: Path, **environment: str):
    done = subprocess.run(
        ["node", "--no-warnings", script],
        cwd=suite,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        check=True,
        timeout=300,
    )
    return json.loads(done.stdout)


def run_suite(suite: Path) -> dict:
    """Each test's own result: True, or the kind of failure and its message."""
    with tempfile.TemporaryDirectory() as scratch:
        port = free_port()
        environment = os.environ | {
            "npm_config_protocol": "http",
            "npm_config_port": str(port),
            "npm_config_pidfile": f"{scratch}/origin.pid",
        }
        with (
            listening(["node", HERE / "origin.mjs"], port, cwd=suite, env=environment),
            Darecache().running(Path(scratch), port) as cache,
        ):
            return node_json(
                suite, suite / "cli.mjs", npm_config_base=cache.url, npm_package_config_id=""
            )


def failures(tests: list[dict], results: dict) -> dict[str, str]:
    """Why each failing test failed. A test passes only if all that it depends on pass."""
    needs = {test["id"]: test["needs"] for test in tests}

    def failure(name: str) -> str | None:
        for needed in needs.get(name, []):
            if failure(needed):
                return f"depends on {needed}"
        result = results.get(name, ["", "did not run"])
        return None if result is True else result[1]

    return {name: why for name in needs if (why := failure(name))}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--install-in", type=Path, default=Path("build/conformance"))
    parser.add_argument("--checks", action="store_true", help="also list the informational tests")
    options = parser.parse_args()
    if not (shutil.which("node") and shutil.which("npm")):
        sys.exit("The suite needs node and npm (Debian: apt-get install nodejs npm).")
    suite = install(options.install_in.resolve())
    tests = node_json(suite, HERE / "catalogue.mjs")
    failed = failures(tests, run_suite(suite))
    on_target = True
    for kind in [*TARGETS, *["check"] * options.checks]:
        names = [test["id"] for test in tests if test["kind"] == kind]
        passed = sum(name not in failed for name in names)
        target = f" (target {TARGETS[kind]})" if kind in TARGETS else ""
        print(f"{kind}: {passed} of {len(names)}{target}")
        for name in filter(failed.__contains__, names):
            print(f"  {name}: {failed[name]}")
        on_target &= passed >= TARGETS.get(kind, 0)
    return 0 if on_target else 1


if __name__ == "__main__":
    sys.exit(main())
