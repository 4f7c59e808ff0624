"""Translates a Perceval experiment into a gpuboson job, and refuses by name what it cannot."""

from __future__ import annotations

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np
import perceval as pcvl
from exqalibur import AnnotatedFockState, FockState

from .._base.errors import InputError
from .._base.types import Complexes, Ints
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.features import features_of
from .._model.given_occupations import photon_labels
from .._model.settings import Settings
from .._model.superposition import Superposition
from .perceval_circuit import refuse, transfer_matrix

_ROUNDING = 1e-12  # a smaller amplitude counts as 0
_LEAST_LOSS = 1e-9  # a smaller loss of power is only the rounding error of many components
_MOST_TRIED_MODES = 10**5  # summed over the states that a condition is tried on; about 30 ms


class Translated(NamedTuple):
    """A job, and what Perceval does to its shots afterwards.

    Attributes:
        matrix, input_state: for the occupied input modes alone. The second is a list of
            occupations, or a `Superposition`.
        settings: with the photon filter as ``detected``, but without the `heralds`.
        heralds: {mode: count}. These modes are left out of the results.
        condition: Perceval's ``PostSelect``, which judges a state with all its modes, or None.
        splits_performance: whether the physical and the logical performance are wanted.
    """

    matrix: Complexes
    input_state: Ints | Superposition
    settings: Settings
    heralds: dict[int, int]
    condition: Any
    splits_performance: bool


class _Setup(NamedTuple):
    """An experiment, and how Perceval would run it for the object that was passed.

    Attributes:
        source_noise, phase_noise: the ``NoiseModel`` of the sources, and that of the circuit.
        wants_all_photons: whether no photon filter means all the photons, as for a ``Computer``,
            and not any number, as for a ``Processor``.
    """

    experiment: Any
    source_noise: Any
    phase_noise: Any
    wants_all_photons: bool
    splits_performance: bool


def translate(given: Any, seed: int) -> Translated:
    """Translates the first argument of `gpuboson.perceval.sample`. `seed` fixes phase errors."""
    setup = _setup_of(given)
    experiment = setup.experiment
    states, amplitudes, sources = _input(experiment.input_state, setup.source_noise)
    if states.shape[1] != experiment.circuit_size:
        raise InputError(
            f"the experiment's input has {states.shape[1]} modes, but its circuit has "
            f"{experiment.circuit_size}; call with_input after the last component is added."
        )
    columns = np.flatnonzero(states.any(axis=0)) if states.any() else np.zeros(1, np.intp)
    states = states[:, columns]
    terms = dict(zip(map(tuple, states.tolist()), amplitudes, strict=True))
    matrix, lossy = transfer_matrix(experiment, columns, setup.phase_noise, seed)
    condition = experiment.post_select_fn
    unfiltered = Translated(
        matrix,
        states[0] if len(states) == 1 else Superposition(terms),
        dataclasses.replace(sources, lossy=lossy, detectors=_detectors(experiment.detectors)),
        dict(experiment.heralds),
        condition if condition.has_condition else None,
        setup.splits_performance,
    )
    rules = PostSelect(detected=(_least_photons(setup, unfiltered, states), None))
    return unfiltered._replace(settings=dataclasses.replace(unfiltered.settings, postselect=rules))


def _setup_of(given: Any) -> _Setup:
    """Returns the set-up of a ``Processor``, an ``Experiment`` or an ``ExecutionFactory``."""
    if isinstance(given, pcvl.ExecutionFactory):
        experiment, computer = given.experiment, given.computer
        if given.n_iterations:
            refuse("the iterations of an ExecutionFactory", "sample each experiment on its own")
        if not isinstance(computer, pcvl.SimulatedComputer):
            refuse(f"for a {type(computer).__name__}", "give its experiment, with a NoiseModel")
        source_noise, phase_noise = experiment.noise or computer.noise, computer.noise
    elif isinstance(given, pcvl.AProcessor | pcvl.Experiment):
        experiment, computer = (
            getattr(given, "experiment", given),
            getattr(given, "_computer", None),
        )
        source_noise = phase_noise = given.noise or pcvl.NoiseModel()
    else:
        raise InputError(
            f"the first argument must be a Perceval Processor or Experiment, but is a "
            f"{type(given).__name__}; put a circuit in one, as with pcvl.Experiment(circuit). For "
            "a Computer, give pcvl.ExecutionFactory(computer, experiment)."
        )
    if getattr(computer, "mitigations", None):
        refuse("error mitigation")
    splits = getattr(computer, "parameters", {}).get("compute_physical_logical_perf", False)
    wants_all_photons = not isinstance(given, pcvl.Processor)
    return _Setup(experiment, source_noise, phase_noise, wants_all_photons, splits)


def check_state(state: Any) -> None:
    """Refuses a state whose photons are polarised or differ, or that is no single Fock state."""
    if isinstance(state, pcvl.StateVector | pcvl.SVDistribution):
        refuse(
            "a superposed or mixed input in a backend",
            "give one Fock state, or a superposition to gpuboson.perceval.sample",
        )
    if isinstance(state, AnnotatedFockState) and state.has_polarization:
        refuse("polarised photons", "write each polarisation as a mode of its own")
    if len(set(photon_labels(state))) > 1:
        refuse(
            "labelled photons in a backend",
            "give them to a Processor or to gpuboson.perceval.sample",
        )


def _input(given: Any, model: Any) -> tuple[Ints, list[complex], Settings]:
    """Returns the input's Fock states (terms, modes), their amplitudes, and its sources.

    As in Perceval, the ``NoiseModel`` applies only to a plain Fock state.
    """
    if given is None:
        raise InputError("the experiment has no input; call with_input first.")
    if isinstance(given, FockState):
        return np.array([list(given)], np.int32), [1], _sources(model)

    terms = [(given, 1)]
    if isinstance(given, pcvl.SVDistribution):
        if len(given) > 1:
            refuse("a mixed input (an SVDistribution of several states)", "sample each on its own")
        (vector,) = given.keys()
        terms = list(vector)
    states, amplitudes = zip(*terms, strict=True)
    if len(states) > 1 and len({label for state in states for label in photon_labels(state)}) > 1:
        refuse(
            "a superposition of photons with different labels or polarisations",
            "write each internal state as a mode of its own",
        )
    for state in states:
        if isinstance(state, AnnotatedFockState):
            check_state(state)
    occupations = np.array([list(state) for state in states], np.int32)
    noise = Noise() if len(states) > 1 else _noise_of_labels(states[0])
    return occupations, list(amplitudes), Settings(noise=noise)


def _sources(model: Any) -> Settings:
    """Returns the settings for the sources of a ``NoiseModel``."""
    noise = Noise(model.brightness, model.g2, model.indistinguishability, model.transmittance)
    pair = noise._pair_probability
    if model.g2_distinguishable or not pair:
        return Settings(noise=noise)
    # Perceval's second photon is in the common state even where the first is not.
    photon_numbers = 1 - noise.brightness, max(0.0, noise.brightness - pair), pair
    identical = Noise(transmittance=noise.transmittance, photon_numbers=photon_numbers)
    return Settings(noise=identical, first_photon_visibility=noise.indistinguishability)


def _noise_of_labels(state: Any) -> Noise:
    """Returns the overlaps of one state's photons: 1 for equal labels, and 0 for different ones."""
    labelled = {(state.photon2mode(i), label) for i, label in enumerate(photon_labels(state))}
    if len(labelled) > np.count_nonzero(list(state)):
        refuse("photons of one input mode with different labels")
    labels = np.array([label for _, label in sorted(labelled)], object)
    are_alike = labels[:, None] == labels
    return Noise(overlaps=None if are_alike.all() else are_alike.astype(float))


def _detectors(given: list[Any]) -> Detectors:
    if not any(given):
        return Detectors()
    efficiencies, pixels = zip(*map(_detector, given), strict=True)
    return Detectors(efficiencies, pixels=pixels)


def _detector(given: Any) -> tuple[float, int | None]:
    """Returns the efficiency and the number of pixels of one Perceval detector."""
    if given is None:
        return 1.0, None
    if type(given) is pcvl.BSLayeredPPNR:
        if given._r != 0.5:
            refuse("a BSLayeredPPNR whose reflectivity is not 0.5")
        return 1.0, given.max_detections
    if type(given) is not pcvl.Detector:
        refuse(f"the detector {type(given).__name__}")
    if given.max_detections not in (1, given._wires):
        refuse("a detector whose max_detections is below its number of wires")
    return given.efficiency, given.max_detections


def _least_photons(setup: _Setup, job: Translated, states: Ints) -> int:
    """Returns the fewest photons that a kept shot has, including those of the heralds.

    That is Perceval's photon filter or, if none is set, what its default amounts to. `states` has
    the input's Fock states, (terms, columns).
    """
    experiment, photons = setup.experiment, int(states.sum(axis=1).max())
    heralded = sum(job.heralds.values())
    if experiment.min_photons_filter is not None:
        return int(experiment.min_photons_filter + heralded)
    has_noise = bool(features_of(job.settings.noise))
    is_perfect = isinstance(experiment.input_state, FockState) and not has_noise
    if setup.wants_all_photons:
        if not is_perfect:
            raise InputError(
                "with noise, labels or a superposition, Perceval needs to be told the least "
                "photons that an Experiment keeps; call min_detected_photons_filter(n) first, "
                "where n may be 0."
            )
        return photons
    # No filter is set, so we take the highest one that changes no result. It saves the most trials,
    # and gives a Processor the same shots as its Experiment wherever their distributions agree.
    if is_perfect and _reports_every_photon(job, states[0]):
        return max(photons, heralded)
    if job.condition is None or job.splits_performance:
        return heralded
    return heralded + _least_for_condition(job, photons - heralded)


def _reports_every_photon(job: Translated, state: Ints) -> bool:
    """Whether no photon can be lost in the circuit, go unseen, or meet another in a pixel."""
    detectors, powers = job.settings.detectors, np.abs(job.matrix) ** 2
    lost = 1 - (np.reshape(detectors.efficiency, (-1, 1)) * powers).sum(axis=0)
    may_meet = (powers > _ROUNDING**2) @ state > 1
    has_pixels = np.isfinite(detectors._pixels_by_mode(len(powers)))
    return bool(lost @ state < _LEAST_LOSS and not (may_meet & has_pixels).any())


def _least_for_condition(job: Translated, most: int) -> int:
    """Returns a lower bound, up to `most`, on the photons of a state that meets the condition.

    Only photons outside the heralds' modes count. States are tried in order of their number of
    photons, up to a limit.
    """
    modes = range(len(job.matrix))
    free = [mode for mode in modes if mode not in job.heralds]
    tried = 0
    for photons in range(most):
        for photon_modes in itertools.combinations_with_replacement(free, photons):
            state = FockState([job.heralds.get(mode) or photon_modes.count(mode) for mode in modes])
            tried += len(modes)
            if tried > _MOST_TRIED_MODES or job.condition(state):
                return photons
    return max(most, 0)


def with_heralds(translated: Translated) -> Settings:
    """Returns the settings with the heralds in their selection, so that trials stop early."""
    rules = dataclasses.replace(translated.settings.postselect, heralds=translated.heralds)
    return dataclasses.replace(translated.settings, postselect=rules)
