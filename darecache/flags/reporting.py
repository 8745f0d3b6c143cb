"""The flags of the commands that end with an HTML report and a `serve` command."""

import os
from pathlib import Path
from typing import Annotated

import typer

from flashemu.parsing.errors import InputError

ReportFlag = Annotated[Path, typer.Option(metavar="FILE", help="Where to write the HTML report.")]
OriginFlag = Annotated[
    str,
    typer.Option(
        metavar="URL",
        help="The origin to name in the `serve` command that is printed. It is not contacted.",
    ),
]


def require_writable_report(report: Path) -> None:
    """Found out now, not after a minute of work."""
    if report.is_dir():
        raise InputError(f"--report {report} is a directory; name a file")
    if not report.parent.is_dir():
        raise InputError(f"--report {report}: there is no directory {report.parent}")
    if not os.access(report if report.exists() else report.parent, os.W_OK):
        raise InputError(f"--report {report}: permission denied; name another file")
