"""The commands ``distribution``, ``binned``, ``marginal`` and ``moments``, all exact results."""

import itertools
import re
import sys
from collections.abc import Iterable
from typing import Annotated

import numpy as np
from typer import Option

from .._base.errors import InputError
from .._base.limits import MAX_MODES
from .._base.progress import say
from .._exact import binned as _binned
from .._exact import distribution as _distribution
from .._exact import moments as _moments
from .._exact import probability as _probability
from .._files import samples_csv
from .device import DeviceOptions, ImperfectionOptions
from .options import (
    EngineOptions,
    InputOptions,
    MatrixOptions,
    load_experiment,
)
from .parsing import parse_counts, with_groups

# How many CSV cells are formatted at once. A full distribution as text might not fit in memory.
_BLOCK_CELLS = 2**18


@with_groups
def distribution(*, source: MatrixOptions, photons: InputOptions, device: DeviceOptions) -> None:
    """Print every outcome of a small device with its probability.

    Examples:
        gpuboson distribution chip.xlsx -n 2
    """
    matrix, state = load_experiment(source, photons, device.settings(), any_size=True)
    probabilities = _distribution.distribution(matrix, state, **device.keywords())
    _print_row([*(f"mode_{i}" for i in range(len(matrix))), "probability"])
    sys.stdout.flush()
    outcomes = iter(probabilities.items())
    while block := dict(itertools.islice(outcomes, 1 + _BLOCK_CELLS // len(matrix))):
        table = np.array(list(block), np.int32), np.array(list(block.values()))
        sys.stdout.buffer.write(samples_csv.format_rows(*table))


@with_groups
def binned(
    *,
    source: MatrixOptions,
    photons: InputOptions,
    bins: Annotated[
        str, Option(metavar="0-3,7/4-6", help="The output modes of each bin, with / between bins.")
    ],
    imperfections: ImperfectionOptions,
    engine: EngineOptions,
) -> None:
    """Print the joint distribution of the photon numbers in bins of output modes.

    Examples:
        gpuboson binned chip.xlsx -n 4 --bins 0-3/4-7
    """
    modes_by_bin = _parse_bins(bins)
    matrix, state = load_experiment(source, photons, imperfections.settings(), any_size=True)
    keywords = {**imperfections.keywords(), **engine.keywords()}
    probabilities = _binned.binned_distribution(matrix, state, modes_by_bin, **keywords)
    _print_row([*(f"bin_{i}" for i in range(probabilities.ndim)), "probability"])
    sys.stdout.flush()
    step = _BLOCK_CELLS // (1 + probabilities.ndim)
    for first in range(0, probabilities.size, step):
        indices = np.arange(first, min(first + step, probabilities.size))
        totals = np.stack(np.unravel_index(indices, probabilities.shape), axis=1).astype(np.int32)
        sys.stdout.buffer.write(samples_csv.format_rows(totals, probabilities.flat[indices]))


def _parse_bins(text: str) -> list[list[int]]:
    """Reads 0-3,7/4-6 as [[0, 1, 2, 3, 7], [4, 5, 6]]."""
    bins: list[list[int]] = []
    for part in text.split("/"):
        bins.append([])
        for cell in part.split(","):
            match = re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", cell)
            first, last = (int(match[1]), int(match[2] or match[1])) if match else (1, 0)
            if not first <= last <= MAX_MODES:
                raise InputError(
                    f"--bins must list output modes, with / between bins, but has {cell!r}; write "
                    "it as 0-3,7/4-6."
                )
            bins[-1] += range(first, last + 1)
    return bins


@with_groups
def marginal(
    *,
    source: MatrixOptions,
    photons: InputOptions,
    modes: Annotated[
        str,
        Option(
            "--output-modes",
            "--modes",
            metavar="0,3",
            help="The first photons' output modes, numbered from 0.",
        ),
    ],
    engine: EngineOptions,
) -> None:
    """Print the probability that the first few photons are in given modes.

    The photons of a shot are taken in random order, as in Lemma 1 of the paper.

    Examples:
        gpuboson marginal chip.xlsx -n 4 --output-modes 0,3
    """
    job = *load_experiment(source, photons), parse_counts("--output-modes", modes)
    print(f"probability\n{_probability.marginal_probability(*job, **engine.keywords())}")


@with_groups
def moments(
    *,
    source: MatrixOptions,
    photons: InputOptions,
    device: DeviceOptions,
    correlations: Annotated[
        bool, Option("--correlations", help="Add each mode's covariance with every other.")
    ] = False,
) -> None:
    """Print each output mode's mean number of photons.

    For ideal sources and detectors it also gives a bound on the probability of a collision, that
    is, of two photons in one mode.

    Examples:
        gpuboson moments chip.xlsx -n 4 --correlations
    """
    keywords = device.keywords()
    job = load_experiment(source, photons, device.settings(), any_size=True)
    table = _moments.mean_occupations(*job, **keywords)[:, None]
    names = ["mode", "mean"]
    if correlations:
        table = np.hstack([table, _moments.correlations(*job, **keywords)])
        names += [f"covariance_{mode}" for mode in range(len(table))]
    if keywords.keys() <= {"lossy"}:
        say(f"collision bound: {_moments.collision_bound(*job, **keywords)}")
    _print_row(names)
    for mode, row in enumerate(table):
        _print_row([mode, *row.tolist()])


def _print_row(cells: Iterable[object]) -> None:
    print(*cells, sep=",")
