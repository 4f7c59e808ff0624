"""Whole Perceval experiments, against Perceval's own exact probabilities."""

import collections
import math

import perceval as pcvl
import pytest

import gpuboson as gb

from .checker import assert_follows
from .oracles import assert_same_law, unitary

U = unitary(4, 1)
SHOTS = 8000
NOISE = pcvl.NoiseModel(0.9, 0.8, 0.05, transmittance=0.6)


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
    law, expected = exact(made)
    assert isinstance(found["results"], pcvl.BSSamples)
    assert len(found["results"]) == SHOTS
    assert_follows(collections.Counter(map(tuple, found["results"])), law)
    assert_share(found["global_perf"], expected["global_perf"])


def test_the_physical_and_the_logical_performance():
    made = PROCESSORS["herald"]()
    made.compute_physical_logical_perf(True)
    found, (_, expected) = gb.perceval.sample(made, SHOTS, rng=1), exact(made)
    for name in "physical_perf", "logical_perf":
        assert_share(found[name], expected[name])


def test_the_exact_law_with_pixels_is_percevals():
    found = gb.distribution(
        U,
        [2, 1, 0, 1],
        noise=gb.Noise(0.9, 0.05, 0.8, 0.6),
        detectors=gb.Detectors(pixels=[1, 3, 2, None]),
        postselect=gb.PostSelect(detected=(2, None)),
    )
    assert_same_law(found, exact(PROCESSORS["detectors"]())[0], 1e-9)


def test_an_experiment_serves_too_and_percevals_seed_fixes_the_shots():
    made, found = PROCESSORS["filter"](), []
    for given in made, made.experiment:
        pcvl.random_seed(3)
        found.append(list(gb.perceval.sample(given, 50)["results"]))
    assert found[0] == found[1] != list(gb.perceval.sample(made, 50)["results"])
    assert not gb.perceval.sample(made, 0)["results"]


SUPERPOSED = pcvl.StateVector([1, 0, 0, 0]) + pcvl.StateVector([0, 1, 0, 0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: processor(SUPERPOSED, least=0), "superposed"),
        (lambda: processor(parts=[(0, pcvl.TD(1))]), "time delay"),
        (lambda: processor(parts=[(0, pcvl.WP(0.1, 0.2))]), "polarisation"),
        (lambda: processor(parts=[(0, pcvl.PS(pcvl.P("phi")))]), "phi has no value"),
        (lambda: processor(parts=[(0, pcvl.Detector.ppnr(4, 2))]), "max_detections"),
        (lambda: processor(noise=NOISE), "min_detected_photons_filter"),
        (lambda: processor("|{0}{1},0,0,0>", least=0), "unlike labels"),
        (lambda: processor(condition="[0] > 3"), "may be impossible"),
        (pcvl.BS, "Processor or Experiment"),
    ],
)
def test_what_cannot_be_translated_is_refused_by_name(make, message):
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
