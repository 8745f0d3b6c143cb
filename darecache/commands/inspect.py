"""`darecache inspect`: wear, contents and integrity of a flash image."""

import time
from pathlib import Path
from typing import Annotated

import typer

from darecache.help import HelpPage
from darecache.output import JsonFlag, print_json, progress_bar

HELP = HelpPage(
    example="cache.flash --objects 10",
)


def inspect(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="The image. A running cache may be using it.")
    ],
    verify: Annotated[
        bool,
        typer.Option(
            help="Read and check every stored byte. This is done unless you give --no-verify."
        ),
    ] = True,
    objects: Annotated[
        int, typer.Option(min=0, metavar="N", help="List the N largest objects.")
    ] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Show the wear, contents and integrity of a flash image, without changing it.

    Exits 1 if the image is damaged, and 2 if it cannot be read.
    """
    from darecache.image_report import describe, print_report
    from flashemu.nand.inspection import inspect_image

    with progress_bar() as bar:
        task = bar.add_task("Verifying" if verify else "Reading", total=None)
        found = inspect_image(
            file,
            time.time(),
            verify,
            lambda done, total: bar.update(task, completed=done, total=total),
        )
    if as_json:
        print_json(describe(found, objects))
    else:
        print_report(file, found, objects)
    if not found.integrity.sound:
        raise typer.Exit(1)
