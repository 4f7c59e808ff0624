"""The command ``gpuboson estimate``, which predicts a job's time and memory."""

import dataclasses
from typing import Annotated

from .._base.errors import InputError
from .._base.progress import say
from .._model.settings import Settings
from .._sampling import estimate as _estimate
from .device import ImperfectionOptions
from .help import matrix_flag
from .options import InputOptions, MatrixOptions, SamplingEngineOptions, Shots, load_experiment
from .parsing import parse_count, with_groups


@with_groups
def estimate(
    *,
    source: MatrixOptions,
    photons: InputOptions,
    modes: Annotated[int | None, matrix_flag(metavar="M", help="The same as --haar.")] = None,
    shots: Shots = "1",
    imperfections: ImperfectionOptions,
    engine: SamplingEngineOptions,
) -> None:
    """Estimate the time and memory of a job on this machine.

    Examples:
        gpuboson estimate --haar 900 -n 30 --shots 100
        gpuboson estimate chip.xlsx --input 9,9,9,0,0,0,0,0
    """
    keywords = {"shots": parse_count("--shots", shots), **engine.keywords()}
    if modes is not None:
        if source.haar not in (None, modes):
            raise InputError("--modes and --haar both give the number of modes; drop one of them.")
        source = dataclasses.replace(source, haar=modes)
    source.check()
    settings = imperfections.settings()
    only_photon_number = photons.photons is not None and photons == InputOptions(photons.photons)
    if source.haar is not None and only_photon_number and settings == Settings():
        result = _estimate.estimate(photons.photons, source.haar, **keywords)  # needs no matrix
    else:
        keywords |= {
            "lossy": settings.lossy,
            "noise": settings.noise,
            "detectors": settings.detectors,
        }
        result = _estimate.estimate(*load_experiment(source, photons, settings), **keywords)
    print(f"seconds,bytes,backend\n{result.seconds:.3g},{result.bytes},{result.backend}")
    say(str(result))
