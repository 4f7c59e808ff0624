"""Shots of real devices, and of Perceval's own programs."""

from dataclasses import dataclass
from typing import Any

import exqalibur
import numpy as np
import perceval as pcvl
from perceval.serialization import serialize_binary

import gpuboson as gb
from comparisons.case import Case, MatrixCall, Side, first_inputs, input_state, loops, same_mean
from comparisons.ideal_shots import CLIFFORD, occupations, perceval_shots, same_occupations
from gpuboson._base.stream import Draws, Stream
from gpuboson._base.types import Complexes
from gpuboson._model.experiment_checks import check_experiment
from gpuboson._model.settings import Settings
from gpuboson._model.sources import Sources

SOURCE = {"brightness": 0.9, "g2": 0.01, "indistinguishability": 0.93, "transmittance": 0.7}
PROCESSOR = "Perceval's `Processor`"


@dataclass
class Device:
    """A Haar matrix with noisy sources in its first inputs, as Perceval runs it.

    With `coincidences` the detectors only click, and there must be a click for each source.
    """

    photons: int
    modes: int
    noise: dict[str, float]
    coincidences: bool = False

    def __post_init__(self) -> None:
        self.matrix: Complexes = gb.haar_unitary(self.modes, rng=1)
        self.state = input_state(self.photons, self.modes)
        self.min_photons = self.photons if self.coincidences else 0

    def processor(self, backend: object = "CliffordClifford2017") -> pcvl.Processor:
        noise = pcvl.NoiseModel(**self.noise) if self.noise else None
        program = pcvl.Processor(backend, pcvl.Unitary(pcvl.Matrix(self.matrix)), noise=noise)
        program.with_input(self.state)
        program.min_detected_photons_filter(self.min_photons)
        if self.coincidences:
            for mode in range(self.modes):
                program.add(mode, pcvl.Detector.threshold())
        return program

    def source(self) -> exqalibur.Source:
        noise = pcvl.NoiseModel(**self.noise)
        losses = 1 - noise.transmittance
        return exqalibur.Source(
            noise.brightness, noise.g2, noise.indistinguishability, losses, noise.g2_distinguishable
        )

    def simulator(self, kind: type, backend: Any) -> Any:
        backend.set_unitary(self.matrix)
        simulator = kind(backend)
        simulator.min_photons_filter = self.min_photons
        if self.coincidences:
            simulator.set_detectors([serialize_binary(pcvl.Detector.threshold())] * self.modes)
        return simulator

    def by_trials(self, shots: int) -> object:
        backend = exqalibur.Clifford2017()
        simulator = self.simulator(exqalibur.SamplingSimulator, backend)
        return simulator.samples(self.source(), self.state, shots, None)

    def from_distribution(self, shots: int) -> object:
        backend = exqalibur.SLOS_V3()
        simulator = self.simulator(exqalibur.StrongSimulator, backend)
        # By default it drops improbable terms, which costs up to 0.009 in total variation here.
        simulator.rel_precision = 0
        return simulator.probs_svd(self.source(), self.state).sample(shots, False)

    def peer_calls(self, shots: int) -> dict[str, Side]:
        """Returns Perceval's ways from the matrix to shots, with their set-up."""
        calls = {
            PROCESSOR: Side(lambda: self.processor().samples(shots)["results"]),
            "Perceval's `SamplingSimulator`": Side(lambda: self.by_trials(shots)),
        }
        # Without post-selection the exact distribution takes about a minute, even for 4/16.
        if self.coincidences:
            calls["Perceval's `StrongSimulator`"] = Side(lambda: self.from_distribution(shots))
        return calls


def same_states(ours: Any, theirs: Any) -> bool:
    return same_mean(occupations(ours["results"]), occupations(theirs))


def noisy(photons: int, modes: int, shots: int, noise: dict[str, float], description: str) -> Case:
    device = Device(photons, modes, noise)
    return Case(
        f"`sample`, {shots:,} shots of {photons}/{modes}, {description}",
        Side(lambda: gb.sample(device.matrix, photons, shots=shots, noise=gb.Noise(**noise))),
        device.peer_calls(shots),
        same_occupations,
    )


def many_sources(sources: int, modes: int, shots: int) -> Case:
    """Most of the time goes into the few shots in which the most photons survive.

    If each side drew its own losses, luck would move the ratio by a factor of ten or more. So the
    kernel behind Perceval's `Processor` gets the very photons that interfere in our shots, and is
    spared the sources and the distinguishable photons.
    """
    settings = {"transmittance": 0.2, "indistinguishability": 0.95}
    device, noise, seed = Device(sources, modes, settings), gb.Noise(**settings), 1
    experiment = check_experiment(device.matrix, sources, Settings(noise=noise))
    common = Sources(experiment).fire(Draws.first_attempts(Stream(seed), range(shots))).common
    inputs = np.pad(1 * common, [(0, 0), (0, modes - sources)])

    def set_up() -> MatrixCall:
        sampler = exqalibur.Clifford2017()
        sampler.set_unitary(device.matrix)

        def sample(state: Any) -> object:
            sampler.set_input_state(exqalibur.FockState(state.tolist()))
            return sampler.sample()

        return sample

    return Case(
        f"Shots of {sources} sources in {modes} modes, transmittance 0.2, V = 0.95",
        Side(lambda: gb.sample(device.matrix, sources, shots=shots, noise=noise, rng=seed), shots),
        loops(CLIFFORD, set_up, inputs),
        same_occupations,
    )


def coincidences(shots: int, visibility: float = 1) -> Case:
    """With a visibility of 1 the job is enumerated. With a lower one it runs trials."""
    noise = {"transmittance": 0.08, "indistinguishability": visibility}
    device = Device(6, 12, noise, coincidences=True)

    def ours() -> gb.Samples:
        return gb.sample(
            device.matrix,
            6,
            shots=shots,
            noise=gb.Noise(**noise),
            detectors=gb.Detectors(threshold=True),
            postselect=gb.PostSelect(detected=6),
        )

    name = f"{shots:,} six-fold coincidences of 6/12, transmittance 0.08, V = {visibility}"
    return Case(name, Side(ours), device.peer_calls(shots), same_occupations)


def as_backend(photons: int, modes: int, shots: int) -> Case:
    device = Device(photons, modes, {})
    ours, theirs = device.processor(gb.perceval.Backend(backend="cpu")), device.processor()
    return Case(
        f"As Perceval's backend, shots of {photons}/{modes}",
        Side(lambda: ours.samples(shots), shots),
        {
            PROCESSOR: Side(lambda: theirs.samples(shots)["results"], shots),
            CLIFFORD: perceval_shots(device.matrix, first_inputs(photons, modes), shots),
        },
        same_states,
    )


def translated(photons: int, modes: int, shots: int) -> Case:
    """Both sides start from a `Processor`, so making it is not timed."""
    device = Device(photons, modes, SOURCE)
    program = device.processor()
    return Case(
        f"`gb.perceval.sample`: {shots:,} shots of noisy {photons}/{modes}",
        Side(lambda: gb.perceval.sample(program, shots)),
        device.peer_calls(shots) | {PROCESSOR: Side(lambda: program.samples(shots)["results"])},
        same_states,
    )


def heralded_cnot(shots: int) -> Case:
    def program(backend: str) -> pcvl.Processor:
        gate = pcvl.Processor(backend, pcvl.catalog["heralded cnot"].build_experiment())
        gate.with_input(pcvl.BasicState([0, 1, 1, 0]))
        gate.min_detected_photons_filter(2)
        return gate

    sampling, strong = program("CliffordClifford2017"), program("SLOS")
    return Case(
        f"`gb.perceval.sample`: {shots:,} shots of a heralded CNOT",
        Side(lambda: gb.perceval.sample(sampling, shots)),
        {
            PROCESSOR: Side(lambda: sampling.samples(shots)["results"]),
            f"{PROCESSOR}, with SLOS": Side(lambda: strong.probs()["results"].sample(shots)),
        },
        same_states,
    )
