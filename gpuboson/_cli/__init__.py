"""The command line: results on standard output, all else on standard error."""

from __future__ import annotations

import functools
import os
import sys
import warnings
from collections.abc import Callable
from typing import Annotated, Any, NoReturn

import typer

from .._base.errors import BackendError, InputError
from .._base.progress import say
from .._base.signals import EXIT_STATUS, command_stopping
from .._files.disk_errors import explained
from .._version import __version__
from . import distributions, estimate, info, outcomes, permanent, runs, sample, selftest, validate
from .help import Command, Commands

app = typer.Typer(
    cls=Commands,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _fail(status: int, message: str, error: BaseException) -> NoReturn:
    # Only an engine's error has lines of its own, such as a compiler's log.
    lines = message.splitlines() if isinstance(error, BackendError) else [message]
    for line in *lines, *getattr(error, "__notes__", ()):
        say(line)
    raise typer.Exit(status)


def _guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Turns the failures that users can meet into one line and an exit status."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        try:
            command(**options)
            sys.stdout.flush()
        except InputError as error:
            _fail(2, f"error: {error}", error)
        except BrokenPipeError:  # the reader, such as `head`, has what it wants
            _drop_output()
        except BackendError as error:
            _fail(1, f"error: {error}", error)
        except OSError as error:
            try:
                sys.stdout.flush()
            except OSError:
                _drop_output()
            _fail(1, f"error: {explained(error)}", error)
        except MemoryError as error:
            _fail(1, "error: out of memory. Use a smaller job, or ask for more memory.", error)
        except KeyboardInterrupt as error:
            _fail(EXIT_STATUS, f"interrupted by {error}" if error.args else "interrupted", error)

    return run


def _drop_output() -> None:
    """Stops Python from trying standard output again, and complaining, as it exits."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"gpuboson {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Exact Boson Sampling by Clifford and Clifford's Algorithm B.

    A matrix has a row for each output and a column for each input, and modes count from 0.
    `gpuboson COMMAND --help` shows a command's flags.

    Examples:
        gpuboson sample --haar 100 -n 10 --shots 5
    """


_COMMANDS: dict[str, list[Callable[..., None]]] = {
    "Sampling": [sample.sample, estimate.estimate],
    "Long jobs": [runs.run, runs.status, runs.collect],
    "A lab's events": [validate.validate, validate.plot],
    "Exact results": [
        outcomes.probability,
        distributions.distribution,
        distributions.binned,
        distributions.marginal,
        distributions.moments,
        permanent.permanent,
    ],
    "This machine": [info.info, selftest.selftest],
}
for _heading, _commands in _COMMANDS.items():
    for _command in _commands:
        app.command(cls=Command, rich_help_panel=_heading)(_guarded(_command))


def main() -> None:
    """Runs the command that the process's arguments name."""
    warnings.showwarning = lambda message, *where, **more: say(f"warning: {message}")
    with command_stopping():
        app(prog_name="gpuboson")
