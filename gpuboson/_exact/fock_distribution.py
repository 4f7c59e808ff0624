"""The full distribution of a small device, built photon by photon over all Fock states."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base import native
from .._base.errors import InputError
from .._base.memory import check_fits, count_text
from .._base.progress import no_progress
from .._base.types import Complexes, Floats, ProgressCallback
from .._engines.base import HostEngine
from .._engines.cpu import CpuEngine
from .._engines.numpy_engine import NumpyEngine
from .._engines.selector import EngineSelector
from .._model.detection import Detection
from .._model.experiment import Experiment
from .._model.features import Features, check_supported, feature_set
from .._model.overlaps import internal_states
from .._sums.fock import layer_size
from .fock_basis import FockBasis, MatrixBlock, RoundingFilter, interfere, interfere_backwards
from .fock_expansion import expanded_distribution, expansion_gradients
from .fock_mixture import ArrivalIndices, InterferenceMixture
from .generating import GENERATING_FEATURES
from .outcome_list import has_one_layer, list_outcomes
from .superposed_table import SuperposedArrivals

# Some outcomes of one matrix: their occupations, (m, outcomes), and their probabilities.
Distribution = tuple[NDArray[Any], Floats]

# The features that this file handles, and the rules by which fock_selection.py then post-selects.
FOCK_FEATURES = feature_set(
    "lossy brightness transmittance g2 indistinguishability visibilities overlaps",
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected",
    "superposition",
)

_MOST_STEPS = 1e12
_STEP_WORK = 10  # the work of one step, such as the update of one amplitude
# The limits of fock_expansion.py: the photons in all, and those in one input mode. With more, the
# terms of its polynomial cancel, while the internal modes are few relative to the photons.
_MOST_EXPANDED_PHOTONS, _MOST_EXPANDED_REPEATS = 14, 3


class FockMethod:
    """Computes the distributions of an experiment's matrices, a block of them at a time.

    The caller must have checked with `fock_work` that one of them fits.

    Args:
        experiment: one matrix, or a stack.
        detection: the post-selection, or None to keep every outcome.
        selector: gives the engine. Without one, the sums are done in NumPy.

    Attributes:
        outcomes: (N, m), the kept outcomes, in the order of `OutcomeList`.
    """

    def __init__(
        self, experiment: Experiment, detection: Detection | None, selector: EngineSelector | None
    ) -> None:
        check_supported(experiment.settings.features, self.features, "the full distribution")
        self._experiment, self._engine = experiment, host_engine(selector)
        self._list = list_outcomes(experiment, detection)
        self._basis = FockBasis(experiment.modes, experiment.most_photons)
        self._arrival_indices: ArrivalIndices = {}
        self._superposed = experiment.settings.superposition and SuperposedArrivals(experiment)
        self.outcomes = self._list.outcomes

    @property
    def features(self) -> Features:
        """The features that this class handles."""
        return FOCK_FEATURES

    @property
    def entries_each(self) -> int:
        """About how many numbers the largest temporary array has for each matrix."""
        experiment, n = self._experiment, self._experiment.photons
        if self._superposed:
            return max(self._superposed.entries_each, self._list.width)
        if experiment.ideal:
            return layer_size(experiment.modes, n)
        arrivals = self._basis.size(experiment.most_photons)
        if _uses_expansion(experiment):
            held = 2 * max(*_expansion_sizes(experiment), experiment.modes * arrivals // 2)
        else:
            held = max(layer_size(interfering_rows(experiment), n), 2 * n * n)
        return max(arrivals, held, self._list.width)

    def probabilities(
        self,
        block: MatrixBlock,
        rounding_filter: RoundingFilter | None = None,
        on_progress: ProgressCallback = no_progress,
    ) -> Floats:
        """Returns (matrices, N): the probabilities of the `outcomes`, before any normalisation.

        The `rounding_filter`, if there is one, is applied to each distribution of interfering
        photons, before it is mixed with others and before the detectors act on it.
        """
        basis, engine = self._basis, self._engine
        if self._superposed:
            arrivals = self._superposed.probabilities(block, rounding_filter, on_progress)
        elif self._experiment.ideal:
            counts = tuple(self._experiment.occupations.tolist())
            arrivals = interfere(engine, block.isometries, counts, rounding_filter, on_progress)
        elif _uses_expansion(self._experiment):
            arrivals = expanded_distribution(block, basis, engine, rounding_filter, on_progress)
        else:
            mixture = InterferenceMixture(
                block, basis, engine, rounding_filter, self._arrival_indices
            )
            arrivals = mixture.probabilities(on_progress)
        return self._list.probabilities(arrivals)

    def gradients(
        self, block: MatrixBlock, cotangents: Floats, on_progress: ProgressCallback = no_progress
    ) -> Complexes:
        """Returns the gradient by `block.isometries`, given the `cotangents` of `probabilities`.

        The `survival` is held fixed, and the columns are not held orthonormal.
        """
        experiment, basis, engine = self._experiment, self._basis, self._engine
        if self._superposed:
            cotangents = self._list.cotangents_of_arrivals(cotangents, self._superposed.states)
            return self._superposed.gradients(block, cotangents, on_progress)
        if experiment.ideal:
            states = layer_size(experiment.modes, experiment.photons)
            cotangents = self._list.cotangents_of_arrivals(cotangents, states)
            counts = tuple(experiment.occupations.tolist())
            return interfere_backwards(
                engine, block.isometries, counts, cotangents, None, on_progress
            )
        cotangents = self._list.cotangents_of_arrivals(cotangents, basis.size(basis.photons))
        if _uses_expansion(experiment):
            return expansion_gradients(block, basis, cotangents, on_progress)
        mixture = InterferenceMixture(block, basis, engine, None, self._arrival_indices)
        return mixture.gradients(cotangents, on_progress)


def fock_distribution(
    experiment: Experiment, selector: EngineSelector | None = None
) -> Distribution:
    """Returns the distribution of what the detectors report, before any post-selection."""
    method = FockMethod(experiment, None, selector)
    return as_distribution(
        experiment, method.outcomes, method.probabilities(MatrixBlock(experiment))[0]
    )


def as_distribution(
    experiment: Experiment, outcomes: NDArray[Any], probabilities: Floats
) -> Distribution:
    """Turns a table of one matrix into a `Distribution`. Only an ideal device keeps its zeros."""
    if experiment.ideal or (possible := probabilities > 0).all():
        return outcomes.T, probabilities
    return outcomes[possible].T, probabilities[possible]


def host_engine(selector: EngineSelector | None) -> HostEngine:
    """Returns the selector's engine. A GPU has no Fock layers, so the host works in its place."""
    if selector is None:
        return NumpyEngine()
    engine = selector.select()
    if engine.methods.can_sweep:
        return engine.host
    return NumpyEngine() if native.module is None else CpuEngine(engine.threads)


def fock_work_or_infinity(experiment: Experiment) -> float:
    """Returns `fock_work`, or infinity if that would refuse the job."""
    try:
        return fock_work(experiment, "")
    except InputError:
        return math.inf


def fock_work(experiment: Experiment, remedy: str) -> float:
    """Returns the work of one matrix's full distribution. For a stack, it bounds that of each.

    Raises:
        InputError: it would need too much memory or time. The message ends with the `remedy`.
    """
    check_supported(experiment.settings.features, FOCK_FEATURES, "the full distribution")
    m, n, dark_modes = experiment.modes, experiment.photons, _count_dark_modes(experiment)
    arrivals, outcomes = _count_arrivals(experiment), count_outcomes(experiment)
    what = f"the {count_text(outcomes)} outcomes of {n} photons in {m:,} modes"
    check_fits(outcomes * (24 * m + 200), what, remedy)

    if experiment.settings.superposition:
        detection_work = _STEP_WORK * 10.0 * m * (arrivals + dark_modes * outcomes)
        return SuperposedArrivals(experiment).work(what, remedy) + detection_work
    if _uses_expansion(experiment):
        sizes = _expansion_sizes(experiment)
        check_fits(32 * max(sizes) + 24 * m * arrivals, what, remedy)
        photon_sets, steps = 2**n, m * sum(sizes)
    else:
        rows = interfering_rows(experiment)
        pure_states = math.comb(rows + n - 1, n)  # of the photons that interfere
        check_fits(pure_states * 24 * rows, what, remedy)
        interfering = np.atleast_2d(experiment.interfering())
        may_interfere = (interfering > 0).any(axis=0) & (interfering < 1).any(axis=0)
        photon_sets = math.prod(t + 1 for t in experiment.occupations[may_interfere].tolist())
        steps = photon_sets * (1000 * n + pure_states)
    if steps > _MOST_STEPS:
        raise InputError(
            f"{what} would be summed over {count_text(photon_sets)} sets of photons; {remedy}."
        )
    return _STEP_WORK * float(
        steps + m * (photon_sets + 10) * arrivals + 10 * m * dark_modes * outcomes
    )


def _count_arrivals(experiment: Experiment) -> int:
    m = experiment.modes
    return layer_size(m if has_one_layer(experiment) else m + 1, experiment.most_photons)


def _count_dark_modes(experiment: Experiment) -> int:
    dark = experiment.settings.detectors.dark_count
    return int(np.count_nonzero(np.broadcast_to(dark, experiment.modes)))


def count_outcomes(experiment: Experiment) -> int:
    """Returns a bound on the outcomes that `list_outcomes` holds at any of its steps."""
    m, most_photons = experiment.modes, experiment.most_photons
    arrivals = _count_arrivals(experiment)
    if not (dark_modes := _count_dark_modes(experiment)):
        return arrivals
    with_dark = 2**m
    if not experiment.settings.detectors._only_clicks:  # j modes hold two or more
        with_dark = sum(
            math.comb(m, j) * math.comb(most_photons, j) * 2 ** (m - j)
            for j in range(min(m, most_photons) + 1)
        )
    return int(max(arrivals, min(arrivals * 2**dark_modes, with_dark)))


def gradient_bytes(experiment: Experiment) -> int:
    """Returns about the memory that `FockMethod.gradients` takes for one matrix."""
    n = experiment.photons
    if experiment.settings.superposition:
        return SuperposedArrivals(experiment).gradient_bytes()
    if _uses_expansion(experiment):
        return 48 * sum(_expansion_sizes(experiment))
    # All the layers of amplitudes, and the cotangents of two. A mixture also has arrays of indices.
    rows = interfering_rows(experiment)
    indices = 0 if experiment.settings.plain else 64 * layer_size(rows, n)
    return 32 * layer_size(rows + 1, n) + indices


def _uses_expansion(experiment: Experiment) -> bool:
    """Whether overlaps are handled by fock_expansion.py, and not by adding internal modes."""
    return (
        experiment.overlaps is not None
        and experiment.settings.features <= GENERATING_FEATURES
        and experiment.photons <= _MOST_EXPANDED_PHOTONS
        and bool(experiment.occupations.max() <= _MOST_EXPANDED_REPEATS)
    )


def _expansion_sizes(experiment: Experiment) -> list[int]:
    """Returns the coefficients that fock_expansion.py holds after each number of rows."""
    m, n = experiment.modes, experiment.photons
    photons_per_source = experiment.most_photons // max(1, n)
    return [math.comb(n, k) * math.comb(m + photons_per_source * k, m) for k in range(n + 1)]


def interfering_rows(experiment: Experiment) -> int:
    """Returns the rows of the isometry. With overlaps, each has a row for each internal mode."""
    overlaps = experiment.overlaps
    return experiment.rows * (1 if overlaps is None else len(internal_states(overlaps)))
