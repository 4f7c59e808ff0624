"""``gpuboson probability``."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from .._api.samples import Samples
from .._base.errors import InputError
from .._base.progress import Bar, say
from .._laws import probability as _probability
from .._model.occupations import modes_of
from .._model.shots import JobDescription
from .device import DeviceOptions
from .events import EventOptions, load_with_events, with_job
from .options import EngineOptions, InputOptions, Layout, MatrixOptions, load_experiment
from .output import Destination, refuse_to_overwrite
from .parsing import parse_counts, with_groups


@with_groups
def probability(
    *,
    source: MatrixOptions,
    samples: Annotated[Path | None, Argument(metavar="SAMPLES", help="A file of outcomes.")] = None,
    output: Annotated[
        str | None, Option(metavar="1,0,2,0", help="One outcome's occupations, not a file.")
    ] = None,
    photons: InputOptions,
    events: EventOptions,
    device: DeviceOptions,
    out: Annotated[Path | None, Option(metavar="FILE", help=".npz or .csv.")] = None,
    layout: Layout = "modes",
    engine: EngineOptions,
) -> None:
    """Print each outcome in a file with its probability.

    A selection that the file stores is left out, unless one of its flags is given.
    """
    refuse_to_overwrite(out, [*source.files(), *device.files(), samples])
    with Destination(out, layout) as destination:
        if output is None:
            job = load_with_events(source, photons, samples, events, device)
        elif samples is None:
            matrix, _ = load_experiment(source, photons)
            occupations = parse_counts("--output", output)
            if len(occupations) != len(matrix):
                raise InputError(
                    f"--output has {len(occupations)} modes, but the matrix has {len(matrix)}; "
                    "give one occupation for each output mode."
                )
            modes = modes_of(np.array([occupations]), 1025)
            shots = Samples(JobDescription(len(occupations)), modes, None, None, None, 1)
            job = with_job(shots, matrix, photons, device)
        else:
            raise InputError("give either a file of samples or --output, and only one of them.")
        keywords = job.settings.keywords()
        if job.settings.postselect._has_rules and not device.selects:
            say("note: these are the probabilities before post-selection.")
            del keywords["postselect"]
        job.shots.probabilities = _probability.probability(
            job.matrix, job.state, job.shots, progress=True, **keywords, **engine.keywords()
        )
        destination.write(iter([job.shots]), Bar("", 1, enabled=False))
