"""The command ``gpuboson estimate``, which predicts a job's time and memory."""

import dataclasses
from typing import Annotated

from typer import Option

from .._base.errors import InputError
from .._base.limits import MAX_PHOTONS
from .._base.progress import say
from .._model.settings import Settings
from .._sampling import estimate as _estimate
from .device import DeviceOptions
from .help import matrix_flag
from .options import (
    ALGORITHM_HELP,
    InputOptions,
    MatrixOptions,
    SamplingEngineOptions,
    Shots,
    load_experiment,
)
from .parsing import parse_count, with_groups


@with_groups
def estimate(
    *,
    source: MatrixOptions,
    photons: InputOptions,
    modes: Annotated[int | None, matrix_flag(metavar="M", help="The same as --haar.")] = None,
    shots: Shots = "1",
    device: DeviceOptions,
    engine: SamplingEngineOptions,
    algorithm: Annotated[
        str | None, Option(metavar="NAME", help=f"{ALGORITHM_HELP}  [default: nearly always b]")
    ] = None,
) -> None:
    """Estimate the time and memory of a job on this machine, however large it is.

    Examples:
        gpuboson estimate --haar 900 -n 30 --shots 100
        gpuboson estimate chip.xlsx --input 9,9,9,0,0,0,0,0
        gpuboson estimate --haar 256 -n 100 --transmittance 0.2 --threshold --detected 20
    """
    keywords = {"shots": parse_count("--shots", shots), **engine.keywords()}
    keywords["algorithm"] = algorithm
    if modes is not None:
        if source.haar not in (None, modes):
            raise InputError("--modes and --haar both give the number of modes; drop one of them.")
        source = dataclasses.replace(source, haar=modes)
    source.check()
    settings = device.settings()
    only_photon_number = photons.photons is not None and photons == InputOptions(photons.photons)
    keywords |= settings.keywords()
    is_huge = (photons.photons or 0) > MAX_PHOTONS and not settings.lossy
    if source.haar is not None and only_photon_number and (settings == Settings() or is_huge):
        result = _estimate.estimate(photons.photons, source.haar, **keywords)  # needs no matrix
    else:
        matrix, state = load_experiment(source, photons, settings, any_size=True)
        result = _estimate.estimate(matrix, state, **keywords)
    print(f"seconds,bytes,backend\n{result.seconds:.3g},{result.bytes},{result.backend}")
    say(str(result))
