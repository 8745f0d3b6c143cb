"""The `darecache` command: loads the subcommand asked for, and turns bad input into exit code 2."""

import importlib
import io
import os
import sys
from typing import Annotated

import typer

from darecache.flags.groups import expand_groups
from darecache.help import Commands, command_with
from darecache.output import fail
from flashemu.parsing.errors import InputError
from policies.base import PolicyError

COMMANDS = (
    "demo",
    "advise",
    "serve",
    "purge",
    "inspect",
    "origin",
    "load",
    "simulate",
    "compare",
    "plan",
    "paper",
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"darecache {version('darecache')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version and exit.")
    ] = False,
) -> None:
    """An HTTP edge cache that writes as little to flash as its hit ratio allows."""


def _build_app(arguments: list[str]) -> typer.Typer:
    app = typer.Typer(
        cls=Commands,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_root)
    for name in [name for name in COMMANDS if arguments[:1] == [name]] or COMMANDS:
        module = importlib.import_module(f"darecache.commands.{name}")
        app.command(name, cls=command_with(module.HELP))(expand_groups(getattr(module, name)))
    return app


def _spread_traces(arguments: list[str]) -> list[str]:
    """A shell turns `--trace access.log*` into one flag before many files; give each its flag."""
    spread: list[str] = []
    for word in arguments:
        if spread[-2:-1] == ["--trace"] and not word.startswith("-") and os.path.exists(word):
            spread.append("--trace")
        spread.append(word)
    return spread


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal that cannot show a character must not cost the user the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _build_app(arguments)(_spread_traces(arguments), prog_name="darecache")
    except KeyboardInterrupt:
        sys.exit(130)
    except (InputError, PolicyError) as error:
        fail(str(error))
    except OSError as error:
        if error.filename is None:
            raise
        fail(f"{error.filename}: {error.strerror}")
