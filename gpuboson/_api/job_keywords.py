"""The keywords with which `sample` repeats the job of some shots."""

from __future__ import annotations

import contextlib
from typing import Any

from .._base.errors import InputError
from .._model.experiment_checks import check_experiment
from .._model.shots import JobDescription


def job_keywords(job: JobDescription) -> dict[str, Any]:
    """Returns the keywords of the device, and `algorithm` unless leaving it out gives B anyway."""
    keywords, algorithm = job.settings.keywords(), job.settings.algorithm
    if algorithm == "progressive" or (algorithm == "b" and _default_is_not_b(job)):
        keywords["algorithm"] = algorithm
    return keywords


def _default_is_not_b(job: JobDescription) -> bool:
    """Whether Algorithm B overruled the default. Files do not say, so that releases read them."""
    from .._sampling.default_algorithm import ALWAYS_BY_B, default_algorithm

    if job.matrix is None or job.input_state is None or job.input_state.sum() <= ALWAYS_BY_B:
        return False
    with contextlib.suppress(InputError):  # a file may hold a job that cannot be repeated
        experiment = check_experiment(job.matrix, job.given_input, job.settings, stack=True)
        return default_algorithm(experiment) != "b"
    return False
