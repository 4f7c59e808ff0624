"""``gpuboson sample``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from .._api.sampler import Sampler, check_shots
from .._base.errors import InputError
from .._base.progress import Bar, say
from .._model.settings import Settings
from .._samples import Samples
from .._sampling.estimate import announce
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
        chosen = sampler._selector.select(count * sampler._job.work)
        announce(sampler._job, chosen, count, " `gpuboson run` can resume after an interruption.")
        destination.write(sampler._batches(count, bar.update), bar)
        if destination.trials > count:
            say(f"kept {count:,} of {destination.trials:,} trials")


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
