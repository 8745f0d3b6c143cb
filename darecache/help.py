"""Lays out `--help`: an example, the flags that most people need, and then the rest by topic.

A flag that commands share has one text, which a command replaces where its own default or range
differs. `[default: X]` always means that giving X changes nothing, and the tests hold it to that.
"""

import inspect
import shutil
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from typer.core import TyperArgument, TyperCommand, TyperGroup, TyperOption

READING = "Reading logs and traces"
DEVICE = "The emulated flash device"
_OTHER = "Other options"
_RARELY_NEEDED = (READING, DEVICE, _OTHER)
_TEXT_COLUMN = 28
_UNBROKEN_SPACE = "\0"

Row = tuple[str, str]


@dataclass(frozen=True)
class HelpPage:
    example: str
    """The arguments of a typical run."""
    first: Sequence[str] = ()
    """The flags to show first. Without them, all the flags share one section."""
    texts: Mapping[str, str] = field(default_factory=dict)
    """What this command says of a shared flag, in place of the flag's own text."""


def command_with(page: HelpPage) -> type[TyperCommand]:
    class Command(TyperCommand):
        def format_help(self, ctx: Any, formatter: Any) -> None:
            parameters: list[Any] = self.get_params(ctx)
            arguments = [
                f"{each.metavar}" if each.required else f"[{each.metavar}]"
                for each in parameters
                if isinstance(each, TyperArgument)
            ]
            usage = " ".join([ctx.command_path, "[OPTIONS]", *arguments])
            example = f"Example: {ctx.command_path} {page.example}"
            formatter.write(_text(usage, self.help, example, _sections(parameters, page)))

    return Command


class Commands(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        parameters: list[Any] = self.get_params(ctx)
        sections = {
            "Commands": [
                (name, (command.help or "").partition("\n\n")[0])
                for name, command in self.commands.items()
            ],
            "Options": [_row(each) for each in parameters],
        }
        hint = f"For a command's options, run: {ctx.command_path} COMMAND --help"
        formatter.write(_text(f"{ctx.command_path} COMMAND [OPTIONS]", self.help, hint, sections))


def _sections(
    parameters: Sequence[TyperArgument | TyperOption], page: HelpPage
) -> dict[str, list[Row]]:
    options = {each.opts[0]: each for each in parameters if isinstance(each, TyperOption)}
    sections = {
        "Arguments": [_row(each) for each in parameters if isinstance(each, TyperArgument)],
        "Main options": [_row(options.pop(flag), page.texts.get(flag)) for flag in page.first],
    }
    for flag, option in options.items():
        title = (option.rich_help_panel or _OTHER) if page.first else "Options"
        sections.setdefault(title, []).append(_row(option, page.texts.get(flag)))
    last = {title: sections.pop(title) for title in _RARELY_NEEDED if title in sections}
    return sections | last


def _row(parameter: TyperArgument | TyperOption, text: str | None = None) -> Row:
    text = text or parameter.help or ""
    if isinstance(parameter, TyperArgument):
        return parameter.metavar or "", text
    names = ", ".join([*parameter.opts, *parameter.secondary_opts])
    if parameter.is_flag:
        return names, text
    if parameter.default is not None:
        text += f" [default: {parameter.default}]"
    return f"{names} {parameter.metavar}", text


def _text(usage: str, about: str | None, hint: str, sections: Mapping[str, Sequence[Row]]) -> str:
    width = max(60, min(shutil.get_terminal_size().columns, 100))
    paragraphs = [f"Usage: {usage}"]
    paragraphs += ("\n".join(_wrap(p, width)) for p in inspect.cleandoc(about or "").split("\n\n"))
    paragraphs.append(hint)
    longest = max(len(names) for rows in sections.values() for names, _ in rows)
    column = min(longest + 4, _TEXT_COLUMN)
    paragraphs += (
        "\n".join([f"{title}:", *_lines(rows, column, width)])
        for title, rows in sections.items()
        if rows
    )
    return "\n\n".join(paragraphs)


def _lines(rows: Sequence[Row], column: int, width: int) -> Iterator[str]:
    for names, text in rows:
        label = f"  {names}  "
        if len(label) > column:
            yield label.rstrip()
            label = ""
        for line in _wrap(text, width - column):
            yield label.ljust(column) + line
            label = ""


def _wrap(text: str, width: int) -> list[str]:
    """Never within a flag's name, or between `[default:` and its value."""
    text = text.replace("[default: ", f"[default:{_UNBROKEN_SPACE}")
    lines = textwrap.wrap(text, width, break_on_hyphens=False, break_long_words=False)
    return [line.replace(_UNBROKEN_SPACE, " ") for line in lines]
