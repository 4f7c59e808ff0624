"""``gpuboson validate`` and ``plot``."""

import dataclasses
import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .._api.samples import load_samples
from .._base.progress import say
from .._model.experiment import check_experiment
from .._model.settings import Settings
from .._model.shots import JobDescription
from .device import DeviceOptions
from .options import EngineOptions, EventOptions, InputOptions, MatrixOptions, load_with_events
from .output import refuse_to_overwrite
from .parsing import with_groups

Events = Annotated[
    Path | None, Argument(metavar="SAMPLES", help="The events: a file or a run folder.")
]


@with_groups
def validate(
    *,
    source: MatrixOptions,
    samples: Events = None,
    photons: InputOptions,
    events: EventOptions,
    device: DeviceOptions,
    seed: Annotated[int | None, Option(metavar="S", help="Fixes the reference samples.")] = None,
    level: Annotated[float, Option(metavar="P", help="The chance of a false alarm.")] = 0.01,
    budget: Annotated[
        float, Option(metavar="SECONDS", help="For exact samples and permanents, on two cores.")
    ] = 15,
    picture: Annotated[
        Path | None, Option("--plot", metavar="FILE", help="Also draw it: .png, .pdf or .svg.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print the report for scripts.")] = False,
    engine: EngineOptions,
) -> None:
    """Test whether a device's events are boson sampling. The exit status is 0 for any verdict."""
    from .._plots.figures import check_target
    from .._validation.validate import validate

    if picture is not None:
        refuse_to_overwrite(check_target(picture), [*source.files(), samples])
    matrix, state, shots = load_with_events(source, photons, samples, events)
    own = samples is None and source.haar is None and device.settings() == Settings()
    settings = shots.settings if own else device.keywords()  # one of our files, named alone
    options = {"rng": seed, "level": level, "budget": budget, "progress": True}
    report = validate(matrix, state, shots, **settings, **options, **engine.keywords())  # type: ignore[arg-type]
    say(f"seed: {report.seed}")
    print(json.dumps(report.to_dict(), indent=2) if as_json else report, flush=True)
    if picture is not None:
        report.plot(picture)


@with_groups
def plot(
    *,
    source: MatrixOptions,
    samples: Events = None,
    out: Annotated[Path, Option(metavar="FILE", help=".png, .pdf or .svg.")],
    photons: InputOptions,
    events: EventOptions,
    modes: Annotated[
        int | None, Option(metavar="M", help="The output modes, if there is no matrix.")
    ] = None,
    device: DeviceOptions,
) -> None:
    """Draw a file of shots. With a matrix before it, or one in it, also draw what is expected."""
    from .._plots.figures import check_target

    refuse_to_overwrite(check_target(out), [*source.files(), samples])
    if samples is None and source.matrix is not None and source == MatrixOptions(source.matrix):
        shots = load_samples(
            source.matrix, modes=modes, layout=events.event_layout, one_based=events.one_based
        )
        count = shots._description.modes or int(shots.modes.max(initial=0)) + 1
        shots._description = dataclasses.replace(shots._description, modes=count)
    else:
        matrix, state, shots = load_with_events(source, photons, samples, events)
        experiment = check_experiment(matrix, state, device.settings())
        shots._description = JobDescription.of(experiment, seed=0)
    shots.plot(out)
