"""``gpuboson distribution``, ``marginal`` and ``moments``."""

import sys
from collections.abc import Iterable
from typing import Annotated

import numpy as np
from typer import Option

from .._base.progress import say
from .._files import samples_csv
from .._laws import distribution as _distribution
from .._laws import moments as _moments
from .._laws import probability as _probability
from .device import DeviceOptions, Lossy
from .options import (
    EngineOptions,
    InputOptions,
    MatrixOptions,
    load_experiment,
)
from .parsing import parse_counts, with_groups


@with_groups
def distribution(*, source: MatrixOptions, photons: InputOptions, device: DeviceOptions) -> None:
    """Print every outcome of a small system with its probability."""
    matrix, state = load_experiment(source, photons, device.settings())
    law = _distribution.distribution(matrix, state, **device.keywords())
    _print_row([*(f"mode_{i}" for i in range(len(matrix))), "probability"])
    sys.stdout.flush()
    table = np.array(list(law), np.int32), np.array(list(law.values()))
    sys.stdout.buffer.write(samples_csv.format_rows(*table))


@with_groups
def marginal(
    *,
    source: MatrixOptions,
    photons: InputOptions,
    modes: Annotated[str, Option(metavar="0,3", help="The output modes of the first photons.")],
    engine: EngineOptions,
) -> None:
    """Print the chance that the first photons, in random order, are in these modes."""
    job = *load_experiment(source, photons), parse_counts("--modes", modes)
    print(f"probability\n{_probability.marginal_probability(*job, **engine.keywords())}")


@with_groups
def moments(
    *,
    source: MatrixOptions,
    photons: InputOptions,
    lossy: Lossy = False,
    correlations: Annotated[
        bool, Option("--correlations", help="Add each mode's covariance with every other.")
    ] = False,
) -> None:
    """Print each mode's mean occupation, and the bound on the chance of a collision."""
    job = load_experiment(source, photons)
    table = _moments.mean_occupations(*job, lossy=lossy)[:, None]
    names = ["mode", "mean"]
    if correlations:
        table = np.hstack([table, _moments.correlations(*job, lossy=lossy)])
        names += [f"covariance_{mode}" for mode in range(len(table))]
    say(f"collision bound: {_moments.collision_bound(*job, lossy=lossy)}")
    _print_row(names)
    for mode, row in enumerate(table):
        _print_row([mode, *row.tolist()])


def _print_row(cells: Iterable[object]) -> None:
    print(*cells, sep=",")
