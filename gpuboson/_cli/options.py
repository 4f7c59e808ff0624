"""The flags for the matrix, the input and the engine."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

from .._base import limits
from .._base.checks import check_mode_numbers, whole_number
from .._base.errors import InputError
from .._base.progress import say
from .._base.text import counted
from .._base.types import Complexes
from .._engines.selector import BACKENDS
from .._files.matrices.parts import PARTS
from .._model.apparatus import Scattershot
from .._model.arguments import check_any_input
from .._model.haar import haar_unitary
from .._model.settings import Settings
from .._model.transfer import with_isometric_columns
from .._sums.plan import MatrixOutline, check_shot
from .help import engine_flag, input_flag, matrix_argument, matrix_flag
from .parsing import parse_counts

Shots = Annotated[str, Option(metavar="N", help="How many shots, such as 1000 or 1e6.")]
ALGORITHM_HELP = (
    "b is Algorithm B, and progressive suits loops and shallow meshes. fastest takes the cheaper "
    "one, so a seed may give other shots on another machine."
)


@dataclass
class MatrixOptions:
    """The flags that name a matrix: a file and how to read it, or a Haar-random one."""

    matrix: Annotated[
        Path | None,
        matrix_argument(
            metavar="MATRIX",
            help="A file of amplitudes, with a row for each output and a column for each input: "
            "text, .xlsx, .npy, .mat, HDF5, JSON and more.",
        ),
    ] = None
    haar: Annotated[
        int | None,
        matrix_flag(metavar="M", help="Use a Haar-random unitary on M modes, not a file."),
    ] = None
    haar_seed: Annotated[
        int | None, matrix_flag(metavar="S", help="The seed of the Haar matrix.  [default: 0]")
    ] = None
    imag: Annotated[
        Path | None,
        matrix_flag(metavar="FILE", help="The imaginary part, if MATRIX is the real part."),
    ] = None
    phase: Annotated[
        Path | None, matrix_flag(metavar="FILE", help="The phases, if MATRIX holds the amplitudes.")
    ] = None
    transpose: Annotated[
        bool, matrix_flag("--transpose", help="The file is stored as [input, output].")
    ] = False
    key: Annotated[
        str | None,
        matrix_flag(metavar="NAME", help="The array or sheet to read, if the file has several."),
    ] = None
    parts: Annotated[
        str | None,
        matrix_flag(
            metavar="FORM",
            help=f"How a table of real numbers encodes the complex matrix: {', '.join(PARTS)}.",
        ),
    ] = None
    degrees: Annotated[
        bool | None, matrix_flag("--degrees/--radians", help="The unit of the phases.")
    ] = None

    def files(self) -> list[Path | None]:
        """Returns the files that the flags name, which no output may overwrite."""
        return [self.matrix, self.imag, self.phase]

    def check(self) -> None:
        """Refuses flags that contradict each other, before any file is read."""
        if self.matrix is None and self.haar is None:
            raise InputError("no matrix was given; name a file, or use --haar M for a random one.")
        if self.matrix is not None and self.haar is not None:
            raise InputError("give either a matrix file or --haar M, and only one of them.")
        if self.haar is None and self.haar_seed is not None:
            raise InputError("--haar-seed needs --haar; to seed the shots, use --seed.")
        if self.haar is not None:
            limits.check_modes(whole_number("--haar", self.haar, least=1))
            if self != MatrixOptions(haar=self.haar, haar_seed=self.haar_seed):
                raise InputError(
                    "--transpose, --imag and similar flags describe a file; drop them with --haar."
                )

    def read(self) -> tuple[Complexes, str]:
        """Returns the file's matrix, and its read summary as one line."""
        from .._files.matrices.interpret import MatrixHints
        from .._files.matrices.load import load_matrix_and_tell

        assert self.matrix is not None
        hints = MatrixHints(self.key, self.parts, self.degrees, self.transpose)
        return load_matrix_and_tell(self.matrix, self.imag, self.phase, hints)

    def load(self, columns: int | None = None) -> Complexes:
        """Returns the file's matrix, and prints its read summary, or returns a Haar matrix.

        Only the first `columns` columns of a Haar matrix are generated.
        """
        self.check()
        if self.matrix is not None:
            matrix, line = self.read()
            say(line)
            return matrix
        assert self.haar is not None
        seed = whole_number("--haar-seed", self.haar_seed or 0)
        return haar_unitary(self.haar, columns=columns, rng=seed)


@dataclass
class InputOptions:
    """The flags that say which photons enter."""

    photons: Annotated[
        int | None,
        input_flag(
            "--photons",
            "-n",
            metavar="N",
            help="One photon in each of the first N modes.  [default: in every mode]",
        ),
    ] = None
    occupations: Annotated[
        str | None,
        input_flag("--input", metavar="1,1,0,0", help="The number of photons in each input mode."),
    ] = None
    input_modes: Annotated[
        str | None, input_flag(metavar="0,3,7", help="Each photon's input mode, numbered from 0.")
    ] = None
    scattershot: Annotated[
        bool,
        input_flag(
            "--scattershot", help="In each shot, the N photons enter a random set of modes."
        ),
    ] = False
    sources: Annotated[
        str | None,
        input_flag(
            metavar="0,1,2", help="The modes that --scattershot picks from.  [default: all]"
        ),
    ] = None
    # This flag is in this group because it needs the occupied columns. It is left out of
    # comparisons, so that `options == InputOptions()` still means that no input was given.
    nearest_isometry: Annotated[
        bool,
        matrix_flag(
            "--nearest-isometry",
            help="For a measured matrix: replace its occupied columns by the nearest orthonormal "
            "ones, which have no loss.",
        ),
    ] = dataclasses.field(default=False, compare=False)

    def check_other_flags(self, flags: Mapping[str, Any]) -> None:
        """Refuses any of the command's other `flags` that contradicts this group's."""
        if self.nearest_isometry and flags.get("lossy"):
            raise InputError(
                "--nearest-isometry removes all loss from the matrix, but --lossy says that it has "
                "some; drop one of them. Describe loss outside the matrix with "
                "--transmittance and --efficiency."
            )

    def projected(self, matrix: Complexes, state: Any, lossy: bool = False) -> Complexes:
        """Returns the matrix, with --nearest-isometry applied if that flag was given.

        The flag changes only the columns that the input `state` occupies. `lossy` says whether a
        file of events was stored with ``lossy=True``.
        """
        if not self.nearest_isometry:
            return matrix
        if lossy:
            raise InputError(
                "--nearest-isometry removes all loss from the matrix, but the events were stored "
                "with lossy=True; drop the flag, or add --no-lossy."
            )
        occupied = np.flatnonzero(check_any_input(state, matrix.shape[1]))
        result = with_isometric_columns(matrix, occupied)
        distances = np.linalg.norm((result - matrix)[:, occupied], axis=0)
        root_mean_square = math.sqrt(distances @ distances / max(1, len(distances)))
        say(
            f"nearest isometry: {counted(len(occupied), 'occupied column')} moved by "
            f"{root_mean_square:.2g} (root mean square), and by "
            f"{distances.max(initial=0):.2g} at most; each now has norm 1"
        )
        return result

    def note_default(self, columns: int) -> None:
        """Prints the default input if no flag gives one, since the user may have forgotten it."""
        if self == InputOptions() and columns > 1:
            say(
                f"note: no input was given, so one photon enters each of the {columns:,} modes. "
                "For fewer, use --photons N (-n N), --input or --input-modes."
            )

    def state(self, columns: int) -> Any:
        """Returns the ``input_state`` for a matrix with `columns` columns."""
        if self.scattershot:
            if self.photons is None or self.occupations or self.input_modes:
                raise InputError(
                    "--scattershot needs --photons N, and takes no --input or --input-modes; "
                    "list the modes that it picks from with --sources."
                )
            sources = None if self.sources is None else parse_counts("--sources", self.sources)
            return Scattershot(self.photons, sources)
        if self.sources is not None:
            raise InputError("--sources needs --scattershot; for a fixed input, use --input-modes.")
        if sum(x is not None for x in (self.photons, self.occupations, self.input_modes)) > 1:
            raise InputError("give only one of --photons, --input and --input-modes.")
        if self.occupations is not None:
            return parse_counts("--input", self.occupations)
        if self.input_modes is None:
            return None if self.photons is None else whole_number("--photons", self.photons)
        modes = parse_counts("--input-modes", self.input_modes)
        check_mode_numbers("--input-modes", modes, columns, "input")
        return np.bincount(np.array(modes, np.intp), minlength=columns)


def load_matrix_for(source: MatrixOptions, photons: InputOptions) -> Complexes:
    """Returns the matrix for some events, whose file may store the input if no flag gives one.

    The caller must apply `InputOptions.projected` once the input is known.
    """
    return source.load() if photons == InputOptions() else _load(source, photons, None)[0]


def load_experiment(
    source: MatrixOptions,
    photons: InputOptions,
    settings: Settings | None = None,
    any_size: bool = False,
) -> tuple[Complexes, Any]:
    """Returns the matrix and the input. Without `any_size`, a job far too large may be refused.

    A Haar matrix ends at its last occupied column, unless there is a transmittance for every input
    mode.
    """
    matrix, state = _load(source, photons, settings, any_size)
    return photons.projected(matrix, state), state


def _load(
    source: MatrixOptions, photons: InputOptions, settings: Settings | None, any_size: bool = False
) -> tuple[Complexes, Any]:
    """Does what `load_experiment` does, except that it does not apply --nearest-isometry."""
    source.check()
    if source.haar is None:
        matrix = source.load()
        photons.note_default(matrix.shape[1])
        return matrix, photons.state(matrix.shape[1])
    photons.note_default(source.haar)
    state = photons.state(source.haar)
    occupations = check_any_input(state, source.haar)
    # A job that is too large is refused before the matrix is made, which can take seconds. Repeated
    # inputs shorten the sums, so a job that has them is left to the later, full check.
    is_judged = not any_size and occupations.max(initial=0) <= 1
    if settings and is_judged and _allows_early_size_check(settings):
        noise = settings.noise
        survival = np.min(noise.transmittance) * np.min(settings.detectors.efficiency)
        interference_probability = float(noise.brightness * noise.indistinguishability * survival)
        count = state.photons if photons.scattershot else int(occupations.sum())
        check_shot(MatrixOutline.dense(source.haar), count, interference_probability)
    if settings is None or np.ndim(settings.noise.transmittance) == 0:
        occupations = np.trim_zeros(occupations, "b")
    return source.load(len(occupations)), state if photons.scattershot else occupations


def _allows_early_size_check(settings: Settings) -> bool:
    """Whether a job may be refused by its number of photons alone, before its matrix exists.

    That check assumes that each photon interferes independently, with one probability. Pairwise
    visibilities, overlaps, photon numbers and `detected` break the assumption, and can make a job
    much smaller. Jobs with pixel detectors are also left to the full check.
    """
    return (
        settings.noise.visibilities is None
        and settings.noise.overlaps is None
        and settings.noise.photon_numbers is None
        and settings.postselect.detected is None
        and settings.detectors.pixels is None
    )


@dataclass
class EngineOptions:
    """The flags that choose the engine."""

    backend: Annotated[
        str,
        engine_flag(
            metavar="|".join(BACKENDS),
            help="The engine that computes the sums; see `gpuboson info`.",
        ),
    ] = "auto"
    threads: Annotated[
        int | None,
        engine_flag(
            metavar="N",
            help="Use at most N threads.  [default: the cores that this process may use]",
        ),
    ] = None
    devices: Annotated[
        str | None, engine_flag(metavar="0,1", help="The GPUs to use.  [default: all visible]")
    ] = None

    def keywords(self) -> dict[str, Any]:
        """Returns the flags as keyword arguments of the Python functions."""
        devices = None if self.devices is None else parse_counts("--devices", self.devices)
        return {**dataclasses.asdict(self), "devices": devices}


@dataclass
class SamplingEngineOptions(EngineOptions):
    """The flags of `EngineOptions`, and --precision, which applies only to sampling."""

    precision: Annotated[
        str,
        engine_flag(
            metavar="double|mixed",
            help="mixed gives the same shots faster, by computing mostly in float32.",
        ),
    ] = "double"
