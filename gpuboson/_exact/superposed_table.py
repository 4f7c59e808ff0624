"""The distribution of the photons that arrive from a `Superposition`, over all Fock states.

The terms of one photon number make one polynomial in the creation operators, which is built as in
`_sums.fock`, but by Horner's rule: terms whose remaining photons are the same are added up first,
and then get those photons together. So only the small layers are held once for each term.

Loss is not a mixture of thinned terms, since the lost photons tell which terms remain coherent.
The loss that all inputs share, and that of the detectors, commutes with the circuit, and so thins
the finished distribution. Any other loss goes to loss modes.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.memory import check_fits
from .._base.progress import no_progress, split_progress
from .._base.types import Complexes, Floats, Indices, ProgressCallback
from .._model.apparatus import Detectors
from .._model.experiment import Experiment
from .._model.superposition import Superposition
from .._model.transfer import without_rounding_errors
from .._sums import fock
from .fock_basis import FockBasis, MatrixBlock, RoundingFilter, add_up_at, without_noise
from .generating import check_work
from .outcome_list import has_one_layer

_STEP_WORK = 30  # the measured work of one update of an array's entry, by NumPy's indexing


class _Step(NamedTuple):
    """Adds a photon to each partial sum, and then joins those that have the same photons to come.

    Attributes:
        columns: (sums,), the column of each one's photon.
        starts: the first of each run of sums that is joined.
    """

    columns: Indices
    starts: Indices


class _Polynomial(NamedTuple):
    """The terms of one photon number.

    Attributes:
        coefficients: (terms,), their amplitudes, times the weights of their `fock.Creation`.
        steps: one for each photon.
        factors: those of the `fock.Creation`, which depend only on the number of photons.
        size: the sum of the moduli of the amplitudes, which bounds the norm of any partial sum.
    """

    coefficients: Complexes
    steps: list[_Step]
    factors: Floats
    size: float

    def layers(self, rows: int) -> list[int]:
        """Returns how many coefficients each step gives for one matrix, before it joins them."""
        return [
            fock.layer_size(rows, photons) * len(step.columns)
            for photons, step in enumerate(self.steps, 1)
        ] or [1]

    def amplitudes(
        self,
        isometries: Complexes,
        on_progress: ProgressCallback = no_progress,
        kept: list[Complexes] | None = None,
    ) -> Complexes:
        """Returns (matrices, states), over the layer. It appends each step's input to `kept`."""
        count, rows, _ = isometries.shape
        forms = isometries.transpose(1, 2, 0)
        raised = fock.raised_indices(rows, max(0, len(self.steps) - 1))
        sums = self.coefficients[None, :, None].repeat(count, axis=2)
        callbacks = split_progress(on_progress, self.layers(rows))
        for (columns, starts), step_progress in zip(self.steps, callbacks, strict=False):
            if kept is not None:
                kept.append(sums)
            sums = fock.multiply(sums, forms[:, columns], raised)
            if len(starts) < len(columns):
                sums = np.add.reduceat(sums, starts, axis=1)
            step_progress(1)
        amplitudes: Complexes = sums[:, 0].T * fock.amplitude_factors(rows, self.factors)
        return amplitudes

    def probabilities(
        self,
        isometries: Complexes,
        rounding_filter: RoundingFilter | None,
        on_progress: ProgressCallback,
    ) -> Floats:
        """Returns the squared moduli of the `amplitudes`, through any `rounding_filter`."""
        amplitudes = self.amplitudes(isometries, on_progress)
        probabilities = amplitudes.real**2 + amplitudes.imag**2
        if rounding_filter is None:
            return probabilities

        def sizes_of_terms() -> Floats:
            moduli = self._replace(coefficients=np.abs(self.coefficients))
            return moduli.amplitudes(np.abs(isometries)).real

        photons = len(self.steps)
        return without_noise(probabilities, photons, rounding_filter, sizes_of_terms, self.size)

    def gradients(self, isometries: Complexes, cotangents: Floats) -> Complexes:
        """Returns the gradient by the isometries, given the `cotangents` of `probabilities`."""
        rows, forms = isometries.shape[1], isometries.transpose(1, 2, 0)
        raised = fock.raised_indices(rows, max(0, len(self.steps) - 1))
        kept: list[Complexes] = []
        amplitudes = self.amplitudes(isometries, kept=kept)
        # The amplitudes are polynomials in the entries, so the conjugate of the gradient goes
        # through the plain transposes.
        cotangent = 2 * cotangents * amplitudes.conj() * fock.amplitude_factors(rows, self.factors)
        cotangent = cotangent.T[:, None]
        gradients = np.zeros(forms.shape, np.complex128)
        for columns, starts in reversed(self.steps):
            sums = kept.pop()
            cotangent = cotangent.repeat(np.diff(starts, append=len(columns)), axis=1)
            of_forms = fock.cotangent_of_forms(cotangent, sums, raised)
            np.add.at(gradients.swapaxes(0, 1), columns, of_forms.swapaxes(0, 1))
            cotangent = fock.cotangent_of_polynomials(
                cotangent, forms[:, columns], raised[:, : len(sums)]
            )
        return gradients.transpose(2, 0, 1).conj()


@functools.lru_cache(maxsize=4)
def _polynomials(superposition: Superposition) -> list[_Polynomial]:
    """Returns one for each number of photons, over the occupied columns."""
    states = superposition._states[:, superposition._states.any(axis=0)]
    polynomials = []
    for photons in np.unique(superposition._photons).tolist():
        (terms,) = np.nonzero(superposition._photons == photons)
        # Each term keeps its own order of photons, in which bunching amplifies no rounding error.
        creations = [fock.plan_creation(tuple(state)) for state in states[terms].tolist()]
        weights = np.array([creation.weight * creation.scales.prod() for creation in creations])
        columns = np.array([creation.columns for creation in creations], np.intp)
        order = np.lexsort(columns.T) if photons else slice(None)
        columns, amplitudes = columns[order], superposition._amplitudes[terms]
        # Whether a term differs from the one before it, in some photon from this one on.
        differs = np.zeros((len(terms), photons + 1), bool)
        differs[0], differs[1:, :-1] = True, columns[1:] != columns[:-1]
        differs = np.logical_or.accumulate(differs[:, ::-1], axis=1)[:, ::-1]
        steps = [
            _Step(columns[differs[:, k], k], np.flatnonzero(differs[differs[:, k], k + 1]))
            for k in range(photons)
        ]
        size = float(np.abs(amplitudes).sum())
        coefficients = (amplitudes * weights)[order]
        polynomials.append(_Polynomial(coefficients, steps, creations[0].factors, size))
    return polynomials


class _Loss(NamedTuple):
    """The loss of a block of matrices, as an isometry and a thinning of its outputs.

    Attributes:
        isometries: (matrices, rows, c), with the output modes first.
        detected: (matrices, m), the probability that a photon which leaves in a mode is detected.
        entering: (matrices, 1, c), what the columns of `Experiment.isometry` were multiplied by.
    """

    isometries: Complexes
    detected: Floats
    entering: Floats

    @classmethod
    def of(cls, experiment: Experiment) -> _Loss:
        """Keeps the rows of the experiment's `isometry`, and adds those for unequal `survival`."""
        isometries = MatrixBlock(experiment).isometries
        count, _, c = isometries.shape
        survival = np.broadcast_to(experiment.survival, (count, c))[:, None]
        common = survival.max(axis=2, keepdims=True, initial=0)
        divisor = np.where(common > 0, common, 1)
        lost = (common - survival) / divisor
        entering = np.sqrt(np.where(lost > 0, survival / divisor, 1))
        loss_modes = np.eye(c)[lost.any(axis=(0, 1))] * np.sqrt(lost)
        isometries = np.concatenate([isometries * entering, loss_modes], axis=1)
        return cls(isometries, common[:, 0].repeat(experiment.modes, axis=1), entering)

    @classmethod
    def with_fewest_modes(cls, experiment: Experiment) -> _Loss:
        """Has no loss modes for the detectors' efficiency, and at most c in all."""
        isometries, detected, entering = cls.of(experiment.with_settings(detectors=Detectors()))
        m, (_, rows, c) = experiment.modes, isometries.shape
        if rows > m + c:
            triangles = without_rounding_errors(np.asarray(np.linalg.qr(isometries[:, m:], "r")))
            isometries = np.concatenate([isometries[:, :m], triangles], axis=1)
        efficiency = np.asarray(experiment.settings.detectors.efficiency)
        return cls(isometries, detected * efficiency, entering)


class SuperposedArrivals:
    """Gives `FockMethod` the distributions of the arrivals, in the order that its list needs.

    Args:
        experiment: one matrix or a stack, whose input is a superposition.
    """

    def __init__(self, experiment: Experiment) -> None:
        assert experiment.settings.superposition is not None
        self._experiment = experiment
        self._polynomials = _polynomials(experiment.settings.superposition)
        self._basis = FockBasis(experiment.modes, experiment.photons)
        self._has_one_layer = has_one_layer(experiment)
        self.states = (
            fock.layer_size(experiment.modes, experiment.photons)
            if self._has_one_layer
            else self._basis.size(experiment.photons)
        )

    @functools.cached_property
    def _rows(self) -> int:
        """The most rows that the isometry of any block has."""
        return int(_Loss.with_fewest_modes(self._experiment).isometries.shape[1])

    @property
    def entries_each(self) -> int:
        """About how many numbers the largest temporary array has for each matrix."""
        layers = (max(polynomial.layers(self._rows)) for polynomial in self._polynomials)
        return max(self.states, (self._basis.photons + 1) ** 2, *layers)

    def work(self, what: str, remedy: str) -> float:
        """Returns the work of one matrix, or refuses it. `what` names its outcomes."""
        rows, m, n = self._rows, self._basis.modes, self._basis.photons
        what += f", from a Superposition of {len(self._experiment.terms[1]):,} terms"
        what += f" and with {rows - m} loss modes," if rows > m else ","
        check_fits(64 * self.entries_each + self._index_bytes(rows), what, remedy)
        steps = sum(
            rows * fock.layer_size(rows, photons) * len(step.columns) + layer
            for polynomial in self._polynomials
            for photons, (step, layer) in enumerate(
                zip(polynomial.steps, polynomial.layers(rows), strict=False)
            )
        )
        steps += rows * fock.layer_size(rows, n)
        steps += 0 if self._experiment.ideal else m * math.comb(m + n, m + 1)
        check_work(work := _STEP_WORK * float(steps), what, remedy)
        return work

    def gradient_bytes(self) -> int:
        """Returns about the memory that `gradients` takes for one matrix."""
        rows = _Loss.of(self._experiment).isometries.shape[1]
        layers = [polynomial.layers(rows) for polynomial in self._polynomials]
        held = max(16 * sum(of_one) + 64 * max(of_one) for of_one in layers)
        return held + self._index_bytes(rows)

    def _index_bytes(self, rows: int) -> int:
        """Returns the memory of the tables of the states, for an isometry with these rows."""
        n = self._basis.photons
        before, last = fock.layer_size(rows, max(0, n - 1)), fock.layer_size(rows, n)
        return 10 * rows * before + (4 * rows + 32) * last

    def probabilities(
        self,
        block: MatrixBlock,
        rounding_filter: RoundingFilter | None,
        on_progress: ProgressCallback,
    ) -> Floats:
        """Returns (matrices, states). The `rounding_filter` acts before any loss."""
        isometries, detected, _ = _Loss.with_fewest_modes(block.experiment)
        arrivals = np.zeros((len(isometries), self.states))
        for polynomial, places, in_part in self._parts(isometries.shape[1], on_progress):
            found = polynomial.probabilities(isometries, rounding_filter, in_part)
            arrivals += add_up_at(places, found, self.states)
        for mode in self._lossy_modes(detected):
            before, arrivals = arrivals, np.zeros(arrivals.shape)
            for sources, shares in self._thinning(mode, detected[:, mode]):
                arrivals[:, : len(sources)] += before[:, sources] * shares
        return arrivals

    def gradients(
        self, block: MatrixBlock, cotangents: Floats, on_progress: ProgressCallback
    ) -> Complexes:
        """Does `FockMethod.gradients`, given the `cotangents` of `probabilities`."""
        isometries, detected, entering = _Loss.of(block.experiment)
        for mode in self._lossy_modes(detected):
            after, cotangents = cotangents, np.zeros(cotangents.shape)
            for sources, shares in self._thinning(mode, detected[:, mode]):
                cotangents[:, sources] += after[:, : len(sources)] * shares
        gradients = np.zeros(isometries.shape, np.complex128)
        for polynomial, places, in_part in self._parts(isometries.shape[1], on_progress):
            gradients += polynomial.gradients(isometries, cotangents[:, places])
            in_part(1)
        return gradients[:, : block.experiment.rows] * entering

    def _parts(
        self, rows: int, on_progress: ProgressCallback
    ) -> Iterator[tuple[_Polynomial, Indices, ProgressCallback]]:
        """Yields each polynomial, with where the states of its layer arrive, and its progress."""
        basis = self._basis
        works = [sum(polynomial.layers(rows)) for polynomial in self._polynomials]
        callbacks = split_progress(on_progress, works)
        for polynomial, in_part in zip(self._polynomials, callbacks, strict=True):
            photons = len(polynomial.steps)
            if rows > basis.modes:
                places = basis.indices_of(fock.occupations_by_mode(rows, photons)[: basis.modes])
            else:
                places = np.arange(fock.layer_size(rows, photons))
                places += 0 if self._has_one_layer else basis.size(photons - 1)
            yield polynomial, places, in_part

    def _lossy_modes(self, detected: Floats) -> list[int]:
        """Returns the modes that need their `_thinning`."""
        return np.flatnonzero((detected < 1).any(axis=0)).tolist() if self._basis.photons else []

    def _thinning(self, mode: int, detected: Floats) -> Iterator[tuple[Indices, Floats]]:
        """Describes the loss in one mode, whose photons are `detected` with these probabilities.

        Yields:
            For each number of lost photons: the states that become the first ones of the basis,
                and the probabilities that they do, (matrices, states).
        """
        basis, n = self._basis, self._basis.photons
        raised, seen = basis._raised_indices[1 + mode], self._occupations[mode]
        # Pascal's triangle, as [matrix, photons, those of them that are detected].
        binomials, kept = np.zeros((len(detected), n + 1, n + 1)), detected[:, None]
        binomials[:, 0, 0] = 1
        for photons in range(n):
            binomials[:, photons + 1] = (1 - kept) * binomials[:, photons]
            binomials[:, photons + 1, 1:] += kept * binomials[:, photons, :-1]
        sources = np.arange(self.states)
        for lost in range(n + 1):
            seen = seen[: len(sources)]
            yield sources, binomials[:, seen + lost, seen]
            sources = raised[sources[: basis.size(n - lost - 1)]]

    @functools.cached_property
    def _occupations(self) -> NDArray[np.int16]:
        return self._basis.occupations
