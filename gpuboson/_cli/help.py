"""Formats the help. Flags and commands are grouped under headings, and examples are not wrapped.

A command's docstring is its help. Its first line is the summary, and its last section,
"Examples:", lists command lines.
"""

import functools
import inspect
from typing import Any

from typer import Argument, Option
from typer.core import TyperCommand, TyperGroup

from .._base.text import printable

_DEFAULT_HEADING = "Options"
_HEADINGS = "Matrix", "Input", "Events", _DEFAULT_HEADING, "Device", "Selection", "Engine", "Output"

matrix_argument = functools.partial(Argument, rich_help_panel="Matrix")
events_argument = functools.partial(Argument, rich_help_panel="Events")
matrix_flag = functools.partial(Option, rich_help_panel="Matrix")
input_flag = functools.partial(Option, rich_help_panel="Input")
events_flag = functools.partial(Option, rich_help_panel="Events")
device_flag = functools.partial(Option, rich_help_panel="Device")
selection_flag = functools.partial(Option, rich_help_panel="Selection")
engine_flag = functools.partial(Option, rich_help_panel="Engine")
out_flag = functools.partial(Option, rich_help_panel="Output")

# Contexts and formatters are typed as Any. Their classes come from Click or, in later versions of
# Typer, from Typer's own copy of Click.


def _write_description(text: str | None, formatter: Any) -> None:
    """Writes a docstring. Its examples are not wrapped, so that they can be pasted."""
    description, _, examples = inspect.cleandoc(text or "").partition("\n\nExamples:\n")
    formatter.write_paragraph()
    with formatter.indentation():
        formatter.write_text(description)
    if examples:
        with formatter.section("Examples"):
            for line in examples.splitlines():
                formatter.write(f"  {line.removeprefix('    ')}\n")


def _write_sections(sections: dict[str, list[tuple[str, str]]], formatter: Any) -> None:
    """Writes each section that is not empty, as a heading and rows of two columns."""
    for heading, rows in sections.items():
        if rows:
            with formatter.section(heading):
                formatter.write_dl(rows)


class Command(TyperCommand):
    """A command, whose help has its flags in groups."""

    allow_extra_args = True  # `invoke` refuses them

    def format_help_text(self, ctx: Any, formatter: Any) -> None:
        _write_description(self.help, formatter)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {heading: [] for heading in _HEADINGS}
        for parameter in self.get_params(ctx):
            if row := parameter.get_help_record(ctx):
                sections[getattr(parameter, "rich_help_panel", None) or _DEFAULT_HEADING].append(
                    row
                )
        _write_sections(sections, formatter)

    def invoke(self, ctx: Any) -> Any:
        """Runs the command. Refuses extra arguments itself, to escape them and to add a hint."""
        if ctx.args:
            hint = ""
            if ctx.args[0].isdecimal() and "photons" in ctx.params:
                hint = f" For that many photons, write -n {ctx.args[0]}."
            ctx.fail(printable(f"Got unexpected extra arguments: {' '.join(ctx.args)}.{hint}"))
        return super().invoke(ctx)


class Commands(TyperGroup):
    """The whole program, whose help lists the commands in groups, with their full summaries."""

    def format_help_text(self, ctx: Any, formatter: Any) -> None:
        _write_description(self.help, formatter)

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for name, command in self.commands.items():
            assert isinstance(command, Command)
            summary = (command.help or "").partition("\n")[0]
            sections.setdefault(str(command.rich_help_panel), []).append((name, summary))
        _write_sections(sections, formatter)
