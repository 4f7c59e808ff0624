"""Whole Perceval experiments, against Perceval's own exact probabilities."""

import functools
import math
import random

import numpy as np
import perceval as pcvl
import pytest

import gpuboson as gb
from gpuboson._api import from_perceval

from .checker import assert_follows
from .oracles import assert_same_distribution, unitary
from .perceval_experiments import assert_agrees, circuit, counts_of, mzi, random_case

U = unitary(4, 1)
SHOTS = 8000
NOISE = pcvl.NoiseModel(0.9, 0.8, 0.05, transmittance=0.6)
IDENTICAL_PAIRS = {"brightness": 0.9, "g2": 0.4, "g2_distinguishable": False, "transmittance": 0.7}
BELL = pcvl.StateVector([1, 0, 0, 1]) + 1j * pcvl.StateVector([0, 1, 1, 0])
UNEQUAL_TERMS = BELL + 0.7 * pcvl.StateVector([0, 3, 0, 0]) - 0.5 * pcvl.StateVector([0, 0, 0, 0])


def processor(state=(1, 1, 0, 1), noise=None, least=None, parts=(), herald=None, condition=None):
    made = pcvl.Processor("SLOS", pcvl.Unitary(pcvl.Matrix(U)), noise=noise)
    for part in parts:
        made.add(*part)
    if herald:
        made.add_herald(*herald)
    if condition:
        made.set_postselection(pcvl.PostSelect(condition))
    if least is not None:
        made.min_detected_photons_filter(least)
    made.with_input(pcvl.BasicState(state) if isinstance(state, tuple | str) else state)
    return made


def cnot(kind, noise=None):
    gate = pcvl.catalog[f"{kind} cnot"].build_experiment()
    made = pcvl.Processor("SLOS", 4, noise=noise).add(0, pcvl.BS.H()).add(0, gate)
    made.min_detected_photons_filter(2)
    made.with_input(pcvl.BasicState([0, 1, 1, 0]))
    return made


DETECTORS = [(0, pcvl.Detector.threshold()), (1, pcvl.Detector.ppnr(3)), (2, pcvl.BSLayeredPPNR(1))]
PROCESSORS = {
    "ideal": lambda: processor((2, 0, 1, 0)),
    "vacuum": lambda: processor((0, 0, 0, 0)),
    "noise": lambda: processor(noise=NOISE, least=0),
    "filter": lambda: processor(noise=NOISE, least=3),
    "herald": lambda: processor((1, 0, 1), NOISE, 1, herald=(1, 1)),
    "condition": lambda: processor(noise=NOISE, least=2, condition="[0,1] == 1 & [3] < 2"),
    "detectors": lambda: processor((2, 1, 0, 1), NOISE, 2, DETECTORS),
    "loss channel": lambda: processor(least=1, parts=[(1, pcvl.LC(0.4)), (1, pcvl.BS())]),
    "labels": lambda: processor("|{0},{1},0,{0}>", least=0),
    "identical pairs": lambda: processor((2, 0, 1, 0), pcvl.NoiseModel(**IDENTICAL_PAIRS), 2),
    "identical pairs of a low visibility": lambda: processor(
        (2, 0, 1, 0), pcvl.NoiseModel(indistinguishability=0.3, **IDENTICAL_PAIRS), 0
    ),
    "filtered identical pairs of a low visibility": lambda: processor(
        (1, 1, 1, 0),
        pcvl.NoiseModel(indistinguishability=0.1, **IDENTICAL_PAIRS),
        3,
        [(1, pcvl.LC(0.6)), (0, pcvl.BS())],
    ),
    "Bell state": lambda: processor(BELL),
    "superposition with loss": lambda: processor(
        UNEQUAL_TERMS, NOISE, 1, [(1, pcvl.LC(0.4)), (1, pcvl.BS()), *DETECTORS]
    ),
    "heralded CNOT": lambda: cnot("heralded"),
    "noisy post-selected CNOT": lambda: cnot("postprocessed", NOISE),
}


def exact(made):
    found = made.probs(precision=0)
    return {tuple(state): p for state, p in found["results"].items()}, found


def assert_share(found, expected):
    error = math.sqrt(max(0, 1 - expected) / SHOTS)
    assert found == pytest.approx(expected, rel=4.5 * error + 1e-9)


@pytest.mark.parametrize("name", PROCESSORS)
def test_shots_and_performance_are_those_of_slos(name):
    made = PROCESSORS[name]()
    found = gb.perceval.sample(made, SHOTS, rng=1)
    distribution, expected = exact(made)
    assert isinstance(found["results"], pcvl.BSSamples)
    assert len(found["results"]) == SHOTS
    assert_follows(counts_of(found["results"]), distribution)
    assert_share(found["global_perf"], expected["global_perf"])


def test_the_physical_and_the_logical_performance():
    made = PROCESSORS["herald"]()
    made.compute_physical_logical_perf(True)
    found, (_, expected) = gb.perceval.sample(made, SHOTS, rng=1), exact(made)
    for name in "physical_perf", "logical_perf":
        assert_share(found[name], expected[name])


def test_the_exact_distribution_with_pixels_is_percevals():
    found = gb.distribution(
        U,
        [2, 1, 0, 1],
        noise=gb.Noise(0.9, 0.05, 0.8, 0.6),
        detectors=gb.Detectors(pixels=[1, 3, 2, None]),
        postselect=gb.PostSelect(detected=(2, None)),
    )
    assert_same_distribution(found, exact(PROCESSORS["detectors"]())[0], 1e-9)


def test_an_experiment_serves_too_and_percevals_seed_fixes_the_shots():
    made, found = PROCESSORS["filter"](), []
    for given in made, made.experiment:
        pcvl.random_seed(3)
        found.append(list(gb.perceval.sample(given, 50)["results"]))
    assert found[0] == found[1] != list(gb.perceval.sample(made, 50)["results"])
    assert not gb.perceval.sample(made, 0)["results"]


@pytest.mark.parametrize("seed", range(30))
def test_random_experiments_agree_with_perceval(seed):
    assert_agrees(*random_case(seed), shots=1000, seed=seed)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(100, 400, 100))
def test_many_random_experiments_agree_with_perceval(first):
    for seed in range(first, first + 100):
        assert_agrees(*random_case(seed), shots=2000, seed=seed)


def states(given, shots=5):
    return [tuple(state) for state in gb.perceval.sample(given, shots, rng=1)["results"]]


def sampled_counts(given):
    return counts_of(gb.perceval.sample(given, SHOTS, rng=1)["results"])


def with_input(made, state):
    made.with_input(pcvl.BasicState(state))
    return made


def test_a_nested_circuit_keeps_its_offset_on_every_way_in():
    swap = pcvl.Circuit(2).add(0, pcvl.Circuit(2).add(0, pcvl.PERM([1, 0])))
    circuit, state, expected = pcvl.Circuit(4).add(2, swap), [1, 0, 1, 0], [(1, 0, 0, 1)] * 5
    assert states(with_input(pcvl.Experiment(circuit), state)) == expected
    assert list(gb.sample(circuit, state, shots=5)) == expected
    driven = with_input(pcvl.Processor(gb.perceval.Backend(), circuit), state)
    assert list(map(tuple, driven.samples(5)["results"])) == expected


@pytest.mark.parametrize("seed", range(5))
def test_a_random_circuit_gives_the_same_shots_on_every_way_in(seed):
    made, state = circuit(random.Random(seed), 6, depth=5), [1, 0, 2, 0, 0, 1]
    expected = list(gb.sample(np.array(made.compute_unitary()), state, shots=50, rng=1))
    assert list(gb.sample(made, state, shots=50, rng=1)) == expected
    driven = with_input(pcvl.Processor(gb.perceval.Backend(rng=1), made), state)
    assert list(map(tuple, driven.samples(50)["results"])) == expected


def test_a_circuit_that_computes_its_own_matrix_is_asked_for_it():
    class Crossed(pcvl.Circuit):
        def compute_unitary(self, *args, **keywords):
            return pcvl.PERM([1, 0]).compute_unitary() @ super().compute_unitary(*args, **keywords)

    made = pcvl.Circuit(3).add(1, Crossed(2).add(0, pcvl.PS(0.3)))
    assert states(with_input(pcvl.Experiment(made), [0, 1, 0])) == [(0, 0, 1)] * 5


def test_a_chip_of_nested_mzis_fits_percevals_probabilities():
    rng, chip = random.Random(1), pcvl.Circuit(12)
    for layer in range(6):
        for first in (0, 4, 8) if layer % 2 == 0 else (2, 6):
            block = pcvl.Circuit(4)
            for mode in 0, 2, 1:
                block.add(mode, mzi(rng))
            chip.add(first, block)
    made = with_input(pcvl.Processor("SLOS", chip), [0, 1, 0, 0] * 3)
    found = gb.perceval.sample(made, 20_000, rng=1, backend="cpu")["results"]
    assert_follows(counts_of(found), exact(made)[0])


def test_phase_errors_reach_nested_shifters_as_in_perceval():
    rng, noise = random.Random(2), pcvl.NoiseModel(phase_error=1.0)
    block = pcvl.Circuit(3).add(1, mzi(rng)).add(0, mzi(rng)).add(0, pcvl.PS(1, max_error=2))
    chip = pcvl.Circuit(4).add(1, block).add(0, pcvl.BS()).add(1, pcvl.BS())
    made = with_input(pcvl.Processor("SLOS", chip, noise=noise), [1, 0, 1, 1])
    before = chip.compute_unitary()
    computer = pcvl.SimulatedComputer("SLOS")
    computer.noise = noise
    distribution = computer.probs(made.experiment, precision=0, compilation_seed=1)["results"]
    assert_follows(sampled_counts(made), {tuple(s): p for s, p in distribution.items()})
    np.testing.assert_array_equal(chip.compute_unitary(), before)


def clicks(noise=None):
    made = pcvl.Processor("SLOS", pcvl.BS(1.0), noise=noise)
    made.add(0, pcvl.Detector.threshold()).add(1, pcvl.Detector.threshold())
    return with_input(made, [1, 1])


def test_without_a_filter_a_processor_keeps_all_shots_and_an_experiment_all_photons():
    both, made = math.cos(1) ** 2, clicks()
    distribution = {(1, 1): both, (1, 0): (1 - both) / 2, (0, 1): (1 - both) / 2}
    assert_follows(sampled_counts(made), distribution)
    assert set(states(made.experiment, 50)) == set(states(on_computer(made), 50)) == {(1, 1)}
    assert made.experiment.min_photons_filter is None
    noisy = clicks(NOISE)
    assert_follows(sampled_counts(noisy), exact(noisy)[0])


THRESHOLDS = [(mode, pcvl.Detector.threshold()) for mode in range(4)]


@pytest.mark.parametrize(
    "make",
    [
        processor,
        lambda: processor((1, 0, 1), herald=(1, 1)),
        lambda: processor(parts=[(1, pcvl.LC(0))]),
        lambda: processor((0, 1, 0, 0), parts=THRESHOLDS),
        lambda: processor((1, 0, 1, 0), parts=THRESHOLDS, condition="[0,1] == 1 & [2,3] == 1"),
        lambda: processor((1, 0, 0), parts=[(1, pcvl.LC(0.5))], herald=(1, 1), condition="[0] > 0"),
    ],
    ids=["ideal", "herald", "no loss", "one photon", "two qubits", "loss and a condition"],
)
def test_a_filter_that_changes_nothing_changes_no_shot(make):
    assert states(make(), 100) == states(make().experiment, 100)


def on_computer(made, *iterations):
    factory = pcvl.ExecutionFactory(pcvl.SimulatedComputer("SLOS"), made.experiment)
    factory.add_iteration_list(iterations)
    return factory


def late_parameter():
    inner = pcvl.Circuit(2)
    outer = pcvl.Circuit(2).add(0, inner)
    inner.add(0, pcvl.PS(pcvl.P("late")))
    return outer


def feed_forward():
    made = pcvl.Experiment(3).add(0, pcvl.Detector.pnr())
    return made.add(0, pcvl.FFCircuitProvider(1, 0, pcvl.BS()))


def test_a_circuit_with_a_late_parameter_is_no_matrix():
    with pytest.raises(gb.InputError, match="set_value"):
        gb.sample(late_parameter())


LABELLED = pcvl.StateVector("|{0},{1},0,0>") + pcvl.StateVector("|{1},{0},0,0>")
ONE_LABEL_EACH = pcvl.StateVector("|{0},0,0,0>") + pcvl.StateVector("|0,{1},0,0>")
MIXED = pcvl.SVDistribution({BELL: 0.5, pcvl.StateVector([1, 1, 0, 0]): 0.5})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: processor(LABELLED, least=0), "superposition of photons with different labels"),
        (lambda: processor(ONE_LABEL_EACH), "superposition of photons with different labels"),
        (lambda: processor(MIXED, least=0), "mixed input"),
        (lambda: processor(BELL).experiment, "min_detected_photons_filter"),
        (lambda: processor(parts=[(0, pcvl.TD(1))]), "time delay"),
        (lambda: processor(parts=[(0, pcvl.WP(0.1, 0.2))]), "polarisation"),
        (lambda: processor(parts=[(0, pcvl.PS(pcvl.P("phi")))]), "phi has no value"),
        (lambda: processor(parts=[(0, pcvl.Detector.ppnr(4, 2))]), "max_detections"),
        (lambda: processor(noise=NOISE).experiment, "min_detected_photons_filter"),
        (lambda: processor("|{0}{1},0,0,0>", least=0), "different labels"),
        (lambda: processor(condition="[0] > 3"), "may be impossible"),
        (pcvl.BS, "Processor or Experiment"),
        (lambda: pcvl.SimulatedComputer("SLOS"), "ExecutionFactory"),
        (lambda: on_computer(processor()).probs.computation, "ExecutionFactory"),
        (lambda: on_computer(processor(), {"min_detected_photons": 1}), "iterations"),
        (lambda: processor(parts=[(0, late_parameter())]), "late has no value"),
        (lambda: processor(parts=[(0, feed_forward())]), "feed-forward"),
        (lambda: processor().add(0, pcvl.catalog["heralded cz"].build_experiment()), "with_input"),
    ],
)
def test_what_cannot_be_translated_is_refused_by_name(make, message, monkeypatch):
    # An impossible condition is given up on after max_trials shots, by default a million.
    monkeypatch.setattr(
        from_perceval, "PostSelect", functools.partial(gb.PostSelect, max_trials=10**4)
    )
    with pytest.raises(gb.InputError, match=message):
        gb.perceval.sample(make(), 10)


@pytest.mark.parametrize(
    ("state", "message"),
    [("|{0},{1}>", "labelled"), ("|{a:0},{a:1}>", "labelled"), ("|{P:H},{P:V}>", "polarised")],
)
def test_the_backend_refuses_photons_that_differ(state, message):
    backend = gb.perceval.Backend()
    backend.set_circuit(pcvl.BS())
    with pytest.raises(gb.InputError, match=message):
        backend.set_input_state(pcvl.BasicState(state))


def test_the_backend_is_registered_by_name():
    kind = gb.perceval.Backend
    assert isinstance(pcvl.Processor("gpuboson", pcvl.BS()).backend, kind)
