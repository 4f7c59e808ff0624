"""The public function `validate`, which checks its arguments and divides the budget."""

from __future__ import annotations

import numbers
import reprlib
from collections.abc import Mapping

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
from .data import Declaration, Resources, ValidationData
from .fit.fit import Fit, fit_device
from .given_events import GivenEvents, checked_events, checked_rivals
from .hypotheses import VALIDATED_FEATURES, LeftOut
from .report import Report
from .verdict import judge

# The speed of two cores. The budget is counted in work, and not by the clock, so that a seed always
# gives the same report.
_WORK_PER_SECOND = 2e9
_FIT_SHARE = 0.6  # of the work
_EXTRA_SHARE = 0.4  # further work, for the distances and to find the cause of a failure
_MAX_MATRIX_ERROR = 0.3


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
    matrix_error: float | None = None,
    rivals: Mapping[str, GivenEvents] | None = None,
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
            ``Samples.counts()`` or Perceval's ``BSCount``. With a `Scattershot`, each event is
            judged given its own input, so the inputs need not be equally frequent.
        lossy: whether the matrix includes loss, and so is not unitary.
        noise: the sources' imperfections, as a `Noise`.
        detectors: the detectors' imperfections, as `Detectors`.
        postselect: which events were kept, as a `PostSelect`.
        fit: whether to fit the visibilities, the loss, the errors of the matrix, and any g2 or dark
            counts that show to two thirds of the events, and judge that device on the rest.
        rng: the seed of the samples that the events are compared with. It fixes the report.
        level: the significance level: the highest allowed probability of rejecting a true model.
        budget: about how many seconds of two cores the fit and the tests may take. A test that
            needs more uses fewer events, or is left out, and the report then names it.
        backend: the engine: "auto", "cuda", "cpu" (vector C++) or "numpy".
        threads: the most threads to use. By default, the cores that this process may use.
        devices: the numbers of the GPUs to use. By default, all that are visible.
        progress: whether to show a bar, on a terminal or in a notebook.
        matrix_error: the standard error of the matrix's entries, relative to their size: 0.05 is 5%
            and 0.05 rad. With 0 the matrix is exact. None means the same, except that a fit then
            estimates the error.
        rivals: {name: events}, samples of your own classical alternatives, in any form that
            `samples` may have. A pass must reject them too.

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
    if matrix_error is not None:
        matrix_error = _checked_matrix_error(matrix_error)
    experiment = check_experiment(
        matrix, input_state, Settings.of(lossy, noise, detectors, postselect)
    )
    check_supported(experiment.settings.features, VALIDATED_FEATURES, "`validate`")
    events = checked_events(experiment, samples, float(budget))
    own_rivals = checked_rivals(experiment, rivals, float(budget))
    seed = as_seed(rng)
    work = float(budget) * _WORK_PER_SECOND
    selector = EngineSelector(backend, threads, devices)
    with Bar("validating", 1, enabled=progress) as bar:
        resources = Resources(work, selector, np.random.default_rng(seed), bar.update)
        declared = Declaration(experiment, matrix_error, float(level))
        fit_result: Fit | LeftOut | None = None
        if fit:
            try:
                fit_result = fit_device(declared, events, resources.part(0, _FIT_SHARE))
            except LeftOut as reason:
                fit_result = reason
        for_tests = resources.part(_FIT_SHARE * fit, 1)
        if isinstance(fit_result, Fit):
            data = fit_result.validation_data(events, for_tests, own_rivals)
        else:
            error = matrix_error or 0
            data = ValidationData(experiment, events, for_tests, None, error, own_rivals)
        extra = Resources(_EXTRA_SHARE * work, selector, resources.rng, no_progress)
        return judge(declared, data, fit_result, seed, extra)


def _checked_matrix_error(error: float) -> float:
    """Returns the argument ``matrix_error`` as a float, or refuses it."""
    if not isinstance(error, numbers.Real) or not 0 <= error <= _MAX_MATRIX_ERROR or error is False:
        raise InputError(
            f"matrix_error must be one number from 0 to {_MAX_MATRIX_ERROR}, but is "
            f"{reprlib.repr(error)}; give a fraction such as 0.05, not a percentage or degrees."
        )
    return float(error)
