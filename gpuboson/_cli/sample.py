"""``gpuboson sample``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from .._engines.base import Engine
from .._errors import InputError
from .._estimate import measured_rate
from .._job import Job
from .._model.settings import Settings
from .._progress import LONG_SECONDS, Bar, say, say_if_long
from .._sampler import Sampler, check_shots
from .._samples import Samples
from .device import DeviceOptions
from .options import (
    InputOptions,
    Layout,
    MatrixOptions,
    SamplingEngineOptions,
    Shots,
    load_experiment,
)
from .output import Destination, refuse_to_overwrite
from .parsing import parse_count, with_groups


@with_groups
def sample(
    *,
    source: MatrixOptions,
    photons: InputOptions,
    shots: Shots = "1",
    seed: Annotated[
        int | None, Option(metavar="S", help="Fixes the shots.  [default: a fresh one, shown]")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help=".npz or .csv.  [default: CSV on standard output]")
    ] = None,
    layout: Layout = "modes",
    device: DeviceOptions,
    engine: SamplingEngineOptions,
    algorithm: Annotated[
        str, Option(metavar="b|a", help="The paper's Algorithm A is a slow check on B.")
    ] = "b",
) -> None:
    """Draw exact Boson Sampling shots."""
    count = check_shots(parse_count("--shots", shots))
    refuse_to_overwrite(out, source.files())
    if algorithm.lower() not in ("a", "b"):
        raise InputError(f"--algorithm is {algorithm!r}; choose a or b.")
    with Destination(out, layout) as destination, Bar("sampling", count) as bar:
        job = load_experiment(source, photons, device.settings())
        if algorithm.lower() == "a":
            return destination.write(iter([_by_algorithm_a(job, count, seed, device, engine)]), bar)
        sampler = Sampler(job[0], job[1], rng=seed, **device.keywords(), **engine.keywords())
        say(f"seed: {sampler.seed}")
        chosen = sampler._choice.engine(count * sampler._job.work)
        announce(sampler._job, chosen, count, " `gpuboson run` can resume after an interruption.")
        destination.write(sampler._batches(count, bar.update), bar)
        if destination.trials > count:
            say(f"kept {count:,} of {destination.trials:,} trials")


def announce(job: Job, engine: Engine, shots: int, advice: str = "") -> None:
    """Says so if a job is long. Only one that may be is worth a calibration."""
    if shots * job.work > engine.work_per_second * LONG_SECONDS / 20:
        experiment = job.experiment
        photons = max(
            1,
            round(
                experiment.photons
                * float(experiment.interfering().mean() if experiment.photons else 0)
            ),
        )
        say_if_long(
            shots * job.work / measured_rate(engine, photons, experiment.modes, shots), advice
        )


def _by_algorithm_a(
    job: Any, shots: int, seed: int | None, device: DeviceOptions, engine: SamplingEngineOptions
) -> Samples:
    from ..reference import sample_algorithm_a

    if device.settings() != Settings() or engine.devices or engine.precision != "double":
        raise InputError(
            "--algorithm a takes no noise, selection, --precision or --devices; drop those flags."
        )
    found = sample_algorithm_a(
        *job, shots=shots, rng=seed, backend=engine.backend, threads=engine.threads
    )
    say(f"seed: {found.seed}")
    return found
