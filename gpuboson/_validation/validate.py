"""The public function `validate`, which checks its arguments and divides the budget."""

from __future__ import annotations

import numbers

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import flag
from .._base.errors import InputError
from .._base.progress import Bar, no_progress
from .._base.stream import as_seed
from .._base.types import Rng
from .._engines.selector import Devices, EngineSelector
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.experiment import InputState
from .._model.experiment_checks import check_experiment
from .._model.features import check_supported
from .._model.settings import Settings
from .data import Resources, ValidationData
from .fit.fit import Fit, fit_device
from .given_events import GivenEvents, checked_events
from .hypotheses import VALIDATED_FEATURES, LeftOut
from .report import Report
from .verdict import judge

# The speed of two cores. The budget is counted in work, and not by the clock, so that a seed always
# gives the same report.
_WORK_PER_SECOND = 2e9
_FIT_SHARE = 0.6  # of the work
_CAUSES_SHARE = 0.4  # extra work, to confirm the cause of a failure in a small device


def validate(
    matrix: ArrayLike,
    input_state: InputState,
    samples: GivenEvents,
    *,
    lossy: bool = False,
    noise: Noise | None = None,
    detectors: Detectors | None = None,
    postselect: PostSelect | None = None,
    fit: bool = False,
    rng: Rng = None,
    level: float = 0.01,
    budget: float = 15,
    backend: str = "auto",
    threads: int | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> Report:
    """Tests whether a device's events are boson sampling.

    It compares them with the model, which is the device as these arguments describe it, and with
    three rivals that a classical machine can sample. docs/validation.md explains the tests.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit.
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; None, for one in every mode; or a `Scattershot`.
        samples: the events: `Samples`, as from `load_samples`; occupations (events, m); a list of
            dicts {mode: count}; or a mapping from patterns to their counts, such as
            ``Samples.counts()`` or Perceval's ``BSCount``.
        lossy: whether the matrix includes loss, and so is not unitary.
        noise: the sources' imperfections, as a `Noise`.
        detectors: the detectors' imperfections, as `Detectors`.
        postselect: which events were kept, as a `PostSelect`.
        fit: whether to fit the visibility, the detectors' efficiencies and the sources'
            transmittances to two thirds of the events, and judge that device on the rest.
        rng: the seed of the samples that the events are compared with. It fixes the report.
        level: the significance level: the highest allowed probability of rejecting a true model.
        budget: about how many seconds of two cores the fit and the tests may take. A test that
            needs more uses fewer events, or is left out, and the report then names it.
        backend: the engine: "auto", "cuda", "cpu" (vector C++) or "numpy".
        threads: the most threads to use. By default, the cores that this process may use.
        devices: the numbers of the GPUs to use. By default, all that are visible.
        progress: whether to show a bar, on a terminal or in a notebook.

    Returns:
        The verdict and each test. Print it to see them.

    Examples:
        >>> import gpuboson as gb
        >>> U = gb.haar_unitary(12, rng=1)
        >>> report = gb.validate(U, 4, gb.sample(U, 4, shots=1000, rng=1), rng=2)
        >>> report.consistent, report.favoured
        (True, 'indistinguishable')
    """
    fit = flag("fit", fit)
    if not isinstance(level, numbers.Real) or not 0 < level < 0.5:
        raise InputError(
            f"level must be between 0 and 0.5, but is {level!r}; give one such as 0.01."
        )
    if not isinstance(budget, numbers.Real) or not 0 < budget < 1e12:
        raise InputError(f"budget must be a positive number of seconds, but is {budget!r}; try 60.")
    experiment = check_experiment(
        matrix, input_state, Settings.of(lossy, noise, detectors, postselect)
    )
    check_supported(experiment.settings.features, VALIDATED_FEATURES, "`validate`")
    events = checked_events(experiment, samples, float(budget))
    seed = as_seed(rng)
    work = float(budget) * _WORK_PER_SECOND
    selector = EngineSelector(backend, threads, devices)
    with Bar("validating", 1, enabled=progress) as bar:
        resources = Resources(work, selector, np.random.default_rng(seed), bar.update)
        fit_result: Fit | LeftOut | None = None
        if fit:
            try:
                fit_result = fit_device(
                    experiment, events, float(level), resources.part(0, _FIT_SHARE)
                )
            except LeftOut as reason:
                fit_result = reason
        for_tests = resources.part(_FIT_SHARE * fit, 1)
        if isinstance(fit_result, Fit):
            data = ValidationData(fit_result.device, events, for_tests, fit_result.fitted_on)
        else:
            data = ValidationData(experiment, events, for_tests)
        for_causes = Resources(_CAUSES_SHARE * work, selector, resources.rng, no_progress)
        return judge(experiment, data, fit_result, float(level), seed, for_causes)
