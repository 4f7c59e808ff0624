"""``gpuboson probability``."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from .._api.samples import Samples
from .._base.errors import InputError
from .._base.progress import Bar, say
from .._base.types import Floats
from .._laws import distribution as _distribution
from .._laws import probability as _probability
from .._model.experiment import check_experiment
from .._model.occupations import modes_of
from .._model.settings import Detectors, Noise, PostSelect
from .._model.shots import JobDescription
from .device import FlawOptions
from .events import EventOptions, EventsAndJob, load_with_events, with_job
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
    device: FlawOptions,
    out: Annotated[Path | None, Option(metavar="FILE", help=".npz or .csv.")] = None,
    layout: Layout = "modes",
    engine: EngineOptions,
) -> None:
    """Print each outcome in a file with its probability, before any post-selection."""
    refuse_to_overwrite(out, [*source.files(), samples])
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
        if job.settings.postselect._has_rules:
            say("note: these are the probabilities before post-selection.")
        job.shots.probabilities = _probabilities(job, engine.keywords())
        destination.write(iter([job.shots]), Bar("", 1, enabled=False))


def _probabilities(job: EventsAndJob, engine: dict[str, Any]) -> Floats:
    """Loss at the inputs and outputs is a part of the matrix. Other flaws need the whole law."""
    noise, detectors = job.settings.noise, job.settings.detectors
    matrix, lossy = job.matrix, job.settings.lossy
    if not (noise._perfect and detectors._perfect):
        check_experiment(matrix, job.state, job.settings)
        has_only_loss = (
            dataclasses.replace(noise, brightness=1, transmittance=1) == Noise()
            and dataclasses.replace(detectors, efficiency=1) == Detectors()
        )
        if not has_only_loss:
            return _from_the_whole_law(job)
        passing = np.sqrt(noise.brightness * np.asarray(noise.transmittance))
        seen = np.sqrt(np.asarray(detectors.efficiency)).reshape(-1, 1)
        matrix, lossy = seen * matrix * passing, True
    found: Floats = _probability.probability(
        matrix, job.state, job.shots, lossy=lossy, progress=True, **engine
    )
    return found


def _from_the_whole_law(job: EventsAndJob) -> Floats:
    keywords = dataclasses.replace(job.settings, postselect=PostSelect()).keywords()
    outcomes, inputs = job.shots.occupations, job.shots.inputs
    jobs = [(job.state, np.arange(len(outcomes)))]
    if inputs is not None:  # scattershot: each probability is given its shot's input
        jobs = [
            (
                np.bincount(lit, minlength=job.matrix.shape[1]),
                np.flatnonzero((inputs == lit).all(1)),
            )
            for lit in np.unique(inputs, axis=0)
        ]
    probabilities = np.zeros(len(outcomes))
    for state, rows in jobs:
        try:
            law = _distribution.distribution(job.matrix, state, **keywords)
        except InputError as error:
            raise InputError(
                "with g2, distinguishable photons, dark counts or threshold detectors, "
                f"probabilities come from the whole distribution, but {str(error).split(';')[0]}. "
                "To leave those flaws out, give --g2 0 --indistinguishability 1 --dark-count 0 "
                "--no-threshold."
            ) from None
        probabilities[rows] = [law.get(tuple(row), 0) for row in outcomes[rows].tolist()]
    return probabilities
