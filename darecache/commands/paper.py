"""`darecache paper`."""

import tempfile
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from darecache.help import HelpPage
from darecache.output import JsonFlag, note, print_json, progress_bar
from flashemu.parsing.errors import InputError

HELP = HelpPage(
    example="--quick",
)


def paper(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where to write the plots, CSV files and report.")
    ] = Path("paper-results"),
    quick: Annotated[
        bool, typer.Option("--quick", help="Try fewer cache sizes, with 3 iterations of each.")
    ] = False,
    iterations: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            max=10_000,
            help="How many runs to average for each point. Without this there are 12, or 3 with "
            "--quick. The paper used 1000.",
        ),
    ] = None,
    seed: Annotated[
        int, typer.Option(metavar="S", min=0, help="The seed for everything random.")
    ] = 0,
    workers: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            max=1024,
            help="How many processes to use. Without this, there is one for each core.",
        ),
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Repeat the research paper's studies, and check each of its claims.

    The paper is Shukla and Abouzeid, Optimal Storage Aware Caching Policies (arXiv 1606.06339), on
    which darecache is based.
    """
    _prepare(out)
    from darecache.paper.claims import judge
    from darecache.paper.publish import REPORT_NAME, publish
    from darecache.paper.studies import Design, run_studies
    from darecache.paper.terms import TERMS

    design = Design.of(quick=quick, iterations=iterations, seed=seed)
    total, done = len(design.trials), 0
    with progress_bar() as bar:
        task = bar.add_task(f"Running {total:,} trials", total=total)

        def on_trial() -> None:
            nonlocal done
            done += 1
            bar.advance(task)
            if bar.disable and 10 * done // total > 10 * (done - 1) // total:
                note(f"{done:,} of {total:,} trials done")

        results = run_studies(design, workers, on_trial)
    claims = judge(results)
    publish(results, claims, out)
    if json:
        print_json(
            {
                "report": str(out / REPORT_NAME),
                "iterations": design.iterations,
                "seed": seed,
                "curve": "quadratic",
                "claims": [claim._asdict() for claim in claims],
            }
        )
        return
    for term in TERMS:
        print(textwrap.fill(term, 98, initial_indent="- ", subsequent_indent="  "))
    print("\nDamage is quadratic in retention, unless a claim says otherwise.")
    for claim in claims:
        print(f"{'Reproduced' if claim.reproduced else 'Not reproduced':<16}{claim.claim}")
        print(textwrap.indent(textwrap.fill(claim.measured, 80), " " * 18))
    note(f"The report is {out / REPORT_NAME}")


def _prepare(directory: Path) -> None:
    """Fail now, and not after minutes of work."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError as error:
        raise InputError(f"--out: cannot write in {directory}: {error.strerror}") from None
