"""Groups of flags that several commands share.

A group is a dataclass. A command that is wrapped in `with_groups` and has a parameter of that type
gets the group's fields as flags.
"""

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from .. import _limits
from .._checks import whole_number
from .._engines.choice import BACKENDS
from .._errors import InputError
from .._experiment import check_input_state
from .._files.matrix import load_matrix
from .._haar import haar_unitary
from .._types import Complexes


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    parameters: list[inspect.Parameter] = []
    groups: dict[str, Any] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parameters += inspect.signature(groups[name]).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def flat(**options: Any) -> None:
        for name, group in groups.items():
            fields = {field.name: options.pop(field.name) for field in dataclasses.fields(group)}
            options[name] = group(**fields)
        command(**options)

    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    flat.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flat


def parse_count(flag: str, text: str) -> int:
    """Reads 1000, 1_000 or 1e3."""
    for kind in int, float:
        try:
            value = kind(text)
        except ValueError:
            continue
        return whole_number(flag, value)
    return whole_number(flag, text)


def parse_counts(flag: str, text: str) -> list[int]:
    """Reads 1,0,2, also with spaces, in brackets or as a ket."""
    inner = text.strip().strip("[]()|>").strip()
    cells = re.split(r"\s*,\s*|\s+", inner) if inner else []
    if not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        raise InputError(
            f"{flag} must list whole numbers, 0 or more, but is {text!r}; write it as 1,0,2,0."
        )
    return [int(cell) for cell in cells]


@dataclass
class MatrixOptions:
    matrix: Annotated[
        Path | None, Argument(metavar="MATRIX", help="A file with matrix[output, input].")
    ] = None
    haar: Annotated[
        int | None, Option(metavar="M", help="Use a Haar-random unitary on M modes, not a file.")
    ] = None
    haar_seed: Annotated[
        int | None, Option(metavar="S", help="Chooses the Haar matrix.  [default: 0]")
    ] = None
    transpose: Annotated[
        bool, Option("--transpose", help="The file is stored as [input, output].")
    ] = False
    key: Annotated[
        str | None, Option(metavar="NAME", help="The array to take from a file of several.")
    ] = None

    def check(self) -> None:
        if (self.matrix is None) == (self.haar is None):
            raise InputError("give either a matrix file or --haar M, and only one of them.")
        if self.haar is None and self.haar_seed is not None:
            raise InputError("--haar-seed needs --haar; to seed the shots, use --seed.")
        if self.haar is not None:
            _limits.check_modes(whole_number("--haar", self.haar, least=1))
            if self.transpose or self.key is not None:
                raise InputError("--transpose and --key describe a file; drop them with --haar.")

    def load(self, columns: int | None = None) -> Complexes:
        """Returns the matrix; of a Haar matrix, only the first `columns`."""
        self.check()
        if self.matrix is not None:
            return load_matrix(self.matrix, transpose=self.transpose, key=self.key)
        assert self.haar is not None
        seed = whole_number("--haar-seed", self.haar_seed or 0)
        return haar_unitary(self.haar, columns=columns, rng=seed)


@dataclass
class InputOptions:
    photons: Annotated[
        int | None,
        Option(metavar="N", help="One photon in each of the first N modes.  [default: all modes]"),
    ] = None
    occupations: Annotated[
        str | None, Option("--input", metavar="1,1,0,0", help="The photons in each input mode.")
    ] = None
    input_modes: Annotated[
        str | None, Option(metavar="0,3,7", help="Each photon's input mode, counted from 0.")
    ] = None

    def state(self, columns: int) -> Any:
        """Returns the ``input_state`` for a matrix with `columns` columns."""
        if sum(x is not None for x in (self.photons, self.occupations, self.input_modes)) > 1:
            raise InputError("give only one of --photons, --input and --input-modes.")
        if self.occupations is not None:
            return parse_counts("--input", self.occupations)
        if self.input_modes is None:
            return None if self.photons is None else whole_number("--photons", self.photons)
        modes = parse_counts("--input-modes", self.input_modes)
        if max(modes, default=-1) >= columns:
            raise InputError(
                f"--input-modes names mode {max(modes)}, but the matrix has {columns} columns; "
                f"modes count from 0 to {columns - 1}."
            )
        return np.bincount(np.array(modes, np.intp), minlength=columns)


def load_experiment(source: MatrixOptions, photons: InputOptions) -> tuple[Complexes, Any]:
    """Returns the matrix and the input. A Haar matrix ends at its last occupied column."""
    source.check()
    if source.haar is None:
        matrix = source.load()
        return matrix, photons.state(matrix.shape[1])
    state = check_input_state(photons.state(source.haar), source.haar)
    _limits.check_shot(int(state.sum()), source.haar)
    state = np.trim_zeros(state, "b")
    return source.load(len(state)), state


@dataclass
class EngineOptions:
    backend: Annotated[str, Option(metavar="|".join(BACKENDS), help="The engine.")] = "auto"
    threads: Annotated[
        int | None, Option(metavar="N", help="[default: the cores that this process may use]")
    ] = None
    devices: Annotated[
        str | None, Option(metavar="0,1", help="The GPUs to use.  [default: all visible]")
    ] = None

    def keywords(self) -> dict[str, Any]:
        devices = None if self.devices is None else parse_counts("--devices", self.devices)
        return {**dataclasses.asdict(self), "devices": devices}
