"""The command line. Results go to standard output, and all other messages to standard error."""

from __future__ import annotations

import functools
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
from .pipes import discard_output, flush_or_discard

app = typer.Typer(
    cls=Commands,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _fail(status: int, message: str, error: BaseException) -> NoReturn:
    """Prints the message and the error's notes, and exits with the `status`."""
    # Only an engine's error may span several lines, such as a compiler's log.
    lines = message.splitlines() if isinstance(error, BackendError) else [message]
    for line in *lines, *getattr(error, "__notes__", ()):
        say(line)
    raise typer.Exit(status)


def _with_error_messages(command: Callable[..., None]) -> Callable[..., None]:
    """Wraps a command, so that an expected failure gives a short message and an exit status."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        try:
            command(**options)
            sys.stdout.flush()
        except InputError as error:
            _fail(2, f"error: {error}", error)
        except BrokenPipeError:  # the reader, such as `head`, has closed the pipe
            discard_output()
        except BackendError as error:
            _fail(1, f"error: {error}", error)
        except OSError as error:
            flush_or_discard(sys.stdout)
            _fail(1, f"error: {explained(error)}", error)
        except MemoryError as error:
            _fail(1, "error: out of memory. Use a smaller job, or ask for more memory.", error)
        except KeyboardInterrupt as error:
            _fail(EXIT_STATUS, f"interrupted by {error}" if error.args else "interrupted", error)

    return run


def _show_version(requested: bool) -> None:
    if requested:
        print(f"gpuboson {__version__}")
        raise typer.Exit


@app.callback()
def _global_options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Exact Boson Sampling by Clifford and Clifford's Algorithm B.

    A matrix has a row for each output mode and a column for each input mode. Modes are numbered
    from 0. `gpuboson COMMAND --help` shows a command's flags.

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
        app.command(cls=Command, rich_help_panel=_heading)(_with_error_messages(_command))


def main() -> None:
    """Runs the command that the process's arguments name."""
    warnings.showwarning = lambda message, *where, **more: say(f"warning: {message}")
    try:
        with command_stopping():
            app(prog_name="gpuboson")
    finally:
        flush_or_discard(sys.stderr)
