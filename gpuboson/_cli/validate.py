"""The commands ``validate`` and ``plot``, which compare a device's events with its model."""

import dataclasses
import json
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from .._base.errors import InputError
from .._base.progress import say
from .._model.experiment_checks import check_experiment
from .._model.shots import JobDescription
from .device import DeviceOptions
from .events import EventOptions, EventsFile, load_with_events, with_job
from .help import events_flag, out_flag
from .mistakes import file_order_checked
from .options import EngineOptions, InputOptions, MatrixOptions
from .output import refuse_to_overwrite
from .parsing import with_groups

_PICTURE_FLAGS = "--out", "-o", "--plot"


@with_groups
def validate(
    *,
    source: MatrixOptions,
    samples: EventsFile = None,
    photons: InputOptions,
    events: EventOptions,
    device: DeviceOptions,
    fit: Annotated[
        bool,
        Option("--fit", help="First fit the visibilities, the loss and the matrix's errors."),
    ] = False,
    matrix_error: Annotated[
        float | None,
        Option(
            metavar="X",
            help="The relative error of the matrix's entries: 0.05 is 5% and 0.05 rad.  "
            "[default: 0, or with --fit an estimate]",
        ),
    ] = None,
    rival: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=FILE",
            help="Samples of your own alternative, read as EVENTS is. It may be repeated.",
        ),
    ] = None,
    seed: Annotated[
        int | None,
        Option(
            metavar="S", help="The seed of the report.  [default: a random one, which is printed]"
        ),
    ] = None,
    level: Annotated[
        float,
        Option(
            metavar="P",
            help="The significance level: the highest probability of rejecting a true model.",
        ),
    ] = 0.01,
    budget: Annotated[
        float,
        Option(
            metavar="SECONDS", help="About how long the fit and the tests may take on two cores."
        ),
    ] = 15,
    picture: Annotated[
        Path | None,
        out_flag(*_PICTURE_FLAGS, metavar="FILE", help="Also draw a picture: .png, .pdf or .svg."),
    ] = None,
    as_json: Annotated[bool, out_flag("--json", help="Print the report as JSON.")] = False,
    engine: EngineOptions,
) -> None:
    """Test whether a device's events are boson sampling.

    Describe the device with the flags under Device and Selection, or have --fit find its
    visibilities and efficiencies. The exit status is 0 for any verdict.

    Examples:
        gpuboson validate chip.xlsx shots.csv -n 4
        gpuboson validate chip.xlsx counts.json -n 4 --threshold --detected 4 --fit
    """
    from .._plots.figures import check_target

    rival_files = _rival_files(rival or [])
    if picture is not None:
        files = [*source.files(), *device.files(), samples, *rival_files.values()]
        refuse_to_overwrite(check_target(picture), files)
    job = load_with_events(source, photons, samples, events, device)
    rivals = {name: events.load(path, len(job.matrix)) for name, path in rival_files.items()}
    # This import takes a second, so it comes after the checks that may refuse the files.
    from .._validation.validate import validate

    options = {"fit": fit, "rng": seed, "level": level, "budget": budget, "progress": True}
    keywords: dict[str, Any] = {**job.settings.keywords(), **options, **engine.keywords()}
    report = validate(
        job.matrix, job.state, job.shots, matrix_error=matrix_error, rivals=rivals, **keywords
    )
    say(f"seed: {report.seed}")
    print(json.dumps(report.to_dict(), indent=2) if as_json else report, flush=True)
    if picture is not None:
        report.plot(picture)


def _rival_files(values: list[str]) -> dict[str, Path]:
    """Reads the values of ``--rival``."""
    files = {}
    for value in values:
        name, _, path = value.partition("=")
        if not name or not path:
            raise InputError(
                f"--rival must be NAME=FILE, but is {value!r}; give one such as thermal=light.csv."
            )
        if name in files:
            raise InputError(f"--rival has the name {name!r} twice; give each rival its own.")
        files[name] = Path(path).expanduser()
    return files


@with_groups
def plot(
    *,
    source: MatrixOptions,
    samples: EventsFile = None,
    out: Annotated[
        Path, out_flag(*_PICTURE_FLAGS, metavar="FILE", help="The picture: .png, .pdf or .svg.")
    ],
    photons: InputOptions,
    events: EventOptions,
    modes: Annotated[
        int | None,
        events_flag(metavar="M", help="The number of output modes, if there is no matrix."),
    ] = None,
    device: DeviceOptions,
) -> None:
    """Draw a picture of some events, with no verdict.

    If you name a matrix before the file of events, or that file stores one, the picture also shows
    the expected values.

    Examples:
        gpuboson plot chip.xlsx shots.csv -n 4 -o shots.png
    """
    from .._plots.figures import check_target

    refuse_to_overwrite(check_target(out), [*source.files(), *device.files(), samples])
    if samples is None and source.matrix is not None and source == MatrixOptions(source.matrix):
        with file_order_checked(MatrixOptions(), source.matrix, events.read):
            shots = events.load(source.matrix, modes)
        if shots.matrix is None:
            count = shots._description.modes or int(shots.modes.max(initial=0)) + 1
            shots._description = dataclasses.replace(shots._description, modes=count)
            shots.plot(out)
            return
        job = with_job(shots, shots.matrix, photons, device)
    else:
        job = load_with_events(source, photons, samples, events, device)
    experiment = check_experiment(job.matrix, job.state, job.settings, superposition=True)
    job.shots._description = JobDescription.of(experiment, seed=job.shots.seed or 0)
    job.shots.plot(out)
