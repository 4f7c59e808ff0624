"""Translates a Perceval experiment into one job of ours, or refuses what it cannot by name."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple, NoReturn

import numpy as np
import perceval as pcvl
from exqalibur import AnnotatedFockState, FockState, NoisyFockState

from .._base.errors import InputError
from .._base.types import Complexes, Indices, Ints
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.settings import Settings


class Translated(NamedTuple):
    """A job, and what Perceval does to its shots afterwards.

    Attributes:
        matrix, input_state: for the occupied input modes alone.
        settings: with the photon filter as ``detected``, but without the `heralds`.
        heralds: {mode: count}. These modes are left out of the results.
        condition: Perceval's ``PostSelect``, which judges a state with all its modes, or None.
        splits_performance: whether the physical and the logical performance are wanted.
    """

    matrix: Complexes
    input_state: Ints
    settings: Settings
    heralds: dict[int, int]
    condition: Any
    splits_performance: bool


def translate(given: Any, seed: int) -> Translated:
    """Translates a ``Processor`` or an ``Experiment``. The `seed` draws any errors of phase."""
    if not isinstance(given, pcvl.Experiment) and not hasattr(given, "experiment"):
        raise InputError(
            f"the first argument must be a Perceval Processor or Experiment, but is a "
            f"{type(given).__name__}; put a circuit in one, as with pcvl.Experiment(circuit)."
        )
    experiment = getattr(given, "experiment", given)
    computer = getattr(given, "_computer", None)
    if getattr(computer, "_error_mitigations", None):
        _refuse("error mitigation")
    noise_model = given.noise or pcvl.NoiseModel()

    state, noise = _input(experiment.input_state, noise_model)
    columns = np.flatnonzero(state) if state.any() else np.zeros(1, np.intp)
    matrix, lossy = _matrix(experiment, columns, noise_model, seed)
    state = state[columns]
    heralds = dict(experiment.heralds)
    least = _least_photons(experiment, state, noise)
    settings = Settings(
        lossy, noise, _detectors(experiment.detectors), PostSelect(detected=(least, None))
    )
    condition = experiment.post_select_fn
    splits = getattr(computer, "_parameters", {}).get("compute_physical_logical_perf", False)
    return Translated(
        matrix, state, settings, heralds, condition if condition.has_condition else None, splits
    )


def _refuse(
    what: str, remedy: str = "leave that out, or use one of Perceval's own backends"
) -> NoReturn:
    raise InputError(f"gpuboson cannot sample {what}; {remedy}.")


def check_state(state: Any) -> None:
    """Refuses a state whose photons are polarised or differ, or that is no single Fock state."""
    if isinstance(state, pcvl.StateVector | pcvl.SVDistribution):
        _refuse("a superposed or mixed input", "give one Fock state")
    if isinstance(state, AnnotatedFockState) and state.has_polarization:
        _refuse("polarised photons", "write each polarisation as a mode of its own")
    if len(set(_labels(state))) > 1:
        _refuse(
            "labelled photons in a backend",
            "give them to a Processor or to gpuboson.perceval.sample",
        )


def _labels(state: Any) -> list[object]:
    """Returns the label of each photon, in the order of their modes."""
    if isinstance(state, NoisyFockState):
        parts = enumerate(state.separate_state())
        found = [(part.photon2mode(i), label) for label, part in parts for i in range(part.n)]
        return [label for _, label in sorted(found)]
    if isinstance(state, AnnotatedFockState):
        return [str(state.get_photon_annotation(i)) for i in range(state.n)]
    return [None] * state.n


def _input(given: Any, model: Any) -> tuple[Ints, Noise]:
    """Returns the occupations and the sources. As in Perceval, only a plain state has noise."""
    if given is None:
        raise InputError("the experiment has no input; call with_input first.")
    if isinstance(given, FockState):
        if model.g2 and not model.g2_distinguishable:
            _refuse("a second photon like the first (g2_distinguishable=False)")
        noise = Noise(model.brightness, model.g2, model.indistinguishability, model.transmittance)
        return np.array(list(given), np.int32), noise

    if isinstance(given, pcvl.SVDistribution):
        if len(given) > 1:
            _refuse("a mixed input (an SVDistribution of several states)", "sample each on its own")
        (vector,) = given.keys()
        if len(vector) > 1:
            _refuse("a superposed input", "use a backend that gives probabilities, such as SLOS")
        given = vector[0]
    if isinstance(given, AnnotatedFockState):
        check_state(given)
    labelled = {(given.photon2mode(i), label) for i, label in enumerate(_labels(given))}
    occupations = np.array(list(given), np.int32)
    if len(labelled) > np.count_nonzero(occupations):
        _refuse("photons of one input mode with unlike labels")
    labels = np.array([label for _, label in sorted(labelled)], object)
    are_alike = labels[:, None] == labels
    return occupations, Noise(overlaps=None if are_alike.all() else are_alike.astype(float))


def _matrix(experiment: Any, columns: Indices, model: Any, seed: int) -> tuple[Complexes, bool]:
    """Returns these columns of the transfer matrix, and whether it has loss."""
    if experiment.has_feedforward:
        _refuse("feed-forward")
    if experiment.has_td:
        _refuse("a time delay (TD)")
    if unset := [
        name for name, one in experiment.get_circuit_parameters().items() if not one.defined
    ]:
        raise InputError(
            f"the circuit's parameter {unset[0]} has no value; give it one with set_value."
        )
    components = experiment.flatten()
    shifters = (one for _, one in components if isinstance(one, pcvl.PS))
    if (
        model.phase_error
        or model.phase_imprecision
        or any(float(one.param("max_error")) for one in shifters)
    ):
        # Perceval too draws these once for each call.
        components = experiment.use_phase_noise(model, seed).flatten()

    matrix, lossy = np.eye(experiment.circuit_size, dtype=np.complex128)[:, columns], False
    for modes, component in components:
        rows = slice(modes[0], modes[-1] + 1)
        if isinstance(component, pcvl.LC):
            matrix[rows] *= np.sqrt(1 - float(component.param("loss")))
            lossy = True
        elif isinstance(component, pcvl.components.IDetector):  # it is among the detectors too
            continue
        elif not isinstance(component, pcvl.ACircuit):
            _refuse(f"the component {type(component).__name__}")
        elif component.requires_polarization:
            _refuse(f"the component {type(component).__name__}, which acts on polarisation")
        else:
            matrix[rows] = np.asarray(component.compute_unitary()) @ matrix[rows]
    return matrix, lossy


def _detectors(given: list[Any]) -> Detectors:
    if not any(given):
        return Detectors()
    efficiencies, pixels = zip(*map(_detector, given), strict=True)
    return Detectors(efficiencies, pixels=pixels)


def _detector(given: Any) -> tuple[float, int | None]:
    """Returns its efficiency and its pixels."""
    if given is None:
        return 1.0, None
    if type(given) is pcvl.BSLayeredPPNR:
        if given._r != 0.5:
            _refuse("a BSLayeredPPNR whose reflectivity is not 0.5")
        return 1.0, given.max_detections
    if type(given) is not pcvl.Detector:
        _refuse(f"the detector {type(given).__name__}")
    if given.max_detections not in (1, given._wires):
        _refuse("a detector whose max_detections is below its number of wires")
    return given.efficiency, given.max_detections


def _least_photons(experiment: Any, state: Ints, noise: Noise) -> int:
    """Returns the photon filter, with the heralds' photons. Perfect sources need none to be set."""
    if experiment.min_photons_filter is not None:
        return int(experiment.min_photons_filter + sum(experiment.heralds.values()))
    if not isinstance(experiment.input_state, FockState) or not noise._perfect:
        raise InputError(
            "with noise or labels, Perceval needs to be told the least photons to keep; call "
            "min_detected_photons_filter(n) first, where n may be 0."
        )
    return int(state.sum())


def with_heralds(translated: Translated) -> Settings:
    """Returns the settings with the heralds in their selection, so that trials stop early."""
    rules = dataclasses.replace(translated.settings.postselect, heralds=translated.heralds)
    return dataclasses.replace(translated.settings, postselect=rules)
