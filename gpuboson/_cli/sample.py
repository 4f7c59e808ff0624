"""``gpuboson sample``."""

from typing import Annotated

from typer import Option

from .._base.errors import InputError
from .._base.limits import check_shots
from .._base.progress import Bar, say
from .._base.stream import as_seed
from .._base.types import Complexes
from .._engines.selector import EngineSelector
from .._model.experiment import InputState
from .._model.experiment_checks import check_experiment
from .._model.settings import Settings
from .._model.shots import ShotTable
from .._sampling.choice import check_algorithm, make_job
from .._sampling.notices import Notices
from .device import DeviceOptions
from .options import (
    ALGORITHM_HELP,
    InputOptions,
    MatrixOptions,
    SamplingEngineOptions,
    Shots,
    load_experiment,
)
from .output import Destination, Layout, Out, refuse_to_overwrite
from .parsing import none_unless_typed, parse_count, with_groups


@with_groups
def sample(
    *,
    source: MatrixOptions,
    photons: InputOptions,
    shots: Shots = "1",
    seed: Annotated[
        int | None,
        Option(
            metavar="S", help="The seed of the shots.  [default: a random one, which is printed]"
        ),
    ] = None,
    out: Out = None,
    layout: Layout = "modes",
    device: DeviceOptions,
    engine: SamplingEngineOptions,
    algorithm: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help=f"{ALGORITHM_HELP} a is a slow, independent check.  [default: b, except for some "
            "loops of over 64 photons]",
            show_default=False,
            callback=none_unless_typed,
        ),
    ] = "b",
) -> None:
    """Draw exact Boson Sampling shots.

    Examples:
        gpuboson sample --haar 100 -n 10 --shots 5
        gpuboson sample chip.xlsx -n 4 --shots 1e4 -o shots.npz
        gpuboson sample chip.xlsx -n 4 --visibilities visibilities.csv --shots 5
    """
    count = check_shots(parse_count("--shots", shots))
    refuse_to_overwrite(out, [*source.files(), *device.files()])
    name = "a" if algorithm in ("a", "A") else check_algorithm(algorithm)
    with Destination(out, layout) as destination, Bar("sampling", count) as bar:
        matrix, state = load_experiment(source, photons, device.settings())
        if name == "a":
            samples = _by_algorithm_a(matrix, state, count, seed, device, engine)
            destination.write(iter([samples]), bar)
            return
        experiment = check_experiment(matrix, state, device.settings())
        selector = EngineSelector(**engine.keywords())
        job = make_job(experiment, as_seed(seed), name, selector, count)
        bound = job.bind(selector, count)
        say(f"seed: {job.description.seed}")
        job.advise()
        remark = " `gpuboson run` can resume after an interruption."
        Notices(selector, name is None, remark).before(bound, count)
        destination.write(bound.batches(range(count), bar.update), bar)
        if destination.trials > count:
            say(f"kept {count:,} of {destination.trials:,} trials")


def _by_algorithm_a(
    matrix: Complexes,
    state: InputState,
    shots: int,
    seed: int | None,
    device: DeviceOptions,
    engine: SamplingEngineOptions,
) -> ShotTable:
    from ..reference import sample_algorithm_a

    if device.settings() != Settings() or engine.devices or engine.precision != "double":
        raise InputError(
            "--algorithm a takes no noise, selection, --precision or --devices; drop those flags."
        )
    samples = sample_algorithm_a(
        matrix, state, shots=shots, rng=seed, backend=engine.backend, threads=engine.threads
    )
    say(f"seed: {samples.seed}")
    return samples
