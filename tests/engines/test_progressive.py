"""Progressive sampling on both host engines, against the definition and exact arithmetic."""

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._base import native
from gpuboson._engines import cpu, numpy_engine

from ..checker import assert_follows
from ..circuits import any_loops, every_other, progressive
from ..exact import exact_probability
from ..oracles import (
    SPLITTER,
    device_distribution,
    distribution_by_definition,
    fourier,
    random_overlaps,
    selected,
    splitter_distribution,
    unitary,
)
from ..released.jobs import mesh

MIXED_ANGLES = np.pi / 4 * np.array([0, 1, 2, 1, 0, 2, 2, 1, 1])  # closed, balanced and open
CIRCUITS = {
    "one loop": any_loops(6, 1),
    "two loops": any_loops(6, 1, 2),
    "balanced": any_loops(6, 1, 2, angle=np.pi / 4),
    "open": any_loops(6, 1, 2, angle=np.pi / 2),
    "closed": any_loops(6, 1, 2, angle=0),
    "nearly closed": any_loops(6, 1, 2, angle=1e-7),
    "all three": gb.circuits.loops(6, (1, 2), MIXED_ANGLES),
    "shuffled inputs": any_loops(6, 1, 2)[:, [3, 0, 5, 1, 4, 2]],
    "shuffled outputs": any_loops(6, 1)[[3, 0, 5, 1, 4, 2]],
    "transposed": any_loops(6, 1).T,
    "mesh": mesh(6, 2),
    "Haar": unitary(6, 1),
    "Fourier": fourier(6),
}


@pytest.mark.parametrize("occupations", [(1, 0, 1, 0, 1, 1), (0, 3, 0, 1, 0, 0)], ids=str)
@pytest.mark.parametrize("name", CIRCUITS)
def test_shots_and_probabilities_follow_the_definition(name, occupations, host_backend):
    shots = progressive(CIRCUITS[name], occupations, 3000, backend=host_backend)
    exact = distribution_by_definition(CIRCUITS[name], occupations)
    assert_follows(shots.counts(), exact)
    expected = [exact[tuple(outcome)] for outcome in shots.occupations.tolist()]
    np.testing.assert_allclose(shots.probabilities, expected, rtol=1e-11)


THREE = 1, 1, 0, 1
LOOPS, LEAKY = any_loops(4, 1, 2), any_loops(4, 1, 2, transmittance=(0.7, 0.9))
SOURCE = {"brightness": 0.9, "g2": 0.05, "indistinguishability": 0.8}
UNEQUAL = {"efficiency": [1, 0, 0.6, 0.9]}
# Each has the matrix, whether it is lossy, and the fields of the noise and of the detectors.
DEVICES = {
    "loss in the loops": (LEAKY, True, {}, {}),
    "a path without loss": (any_loops(4, 1, transmittance=0.5), True, {}, {}),
    "a blocked output": (LOOPS * [[1], [0], [1], [1]], True, {}, {}),
    "a blocked input": (LEAKY * [1, 0, 1, 1], True, {}, {}),
    "an opaque loop": (any_loops(4, 1, 2, transmittance=(0, 1)), True, {}, {}),
    "no light": (0 * LOOPS, True, {}, {}),
    "unequal detectors": (LOOPS, False, {}, UNEQUAL),
    "both kinds of loss": (LEAKY, True, {"transmittance": [0.9, 0.6, 1, 0.8]}, UNEQUAL),
    "noisy sources": (LEAKY, True, SOURCE, {}),
    "overlaps": (LEAKY, True, {"overlaps": random_overlaps(3, 1)}, UNEQUAL),
    "overlaps of rank 2": (LOOPS, False, {"overlaps": random_overlaps(3, 1, rank=2)}, {}),
    "dark clicks": (LEAKY, True, SOURCE, {**UNEQUAL, "dark_count": 0.05, "threshold": True}),
    "pixels": (LEAKY, True, {}, {"pixels": 2}),
}
RULES = [{}, {"heralds": {0: 1}}, {"detected": 2}, {"min_photons": 2, "collision_free": True}]


@pytest.mark.parametrize(
    ("name", "rules"),
    [(name, {}) for name in DEVICES]
    + [(name, rules) for name in ("both kinds of loss", "dark clicks") for rules in RULES[1:]]
    + [("unequal detectors", {"detected": 2, "heralds": {0: 1}})],  # an enumerated job
    ids=str,
)
def test_devices_follow_the_definition(name, rules, host_backend):
    matrix, lossy, noise, detectors = DEVICES[name]
    device = {"noise": gb.Noise(**noise), "detectors": gb.Detectors(**detectors), "lossy": lossy}
    shots = progressive(
        matrix, THREE, 10_000, postselect=gb.PostSelect(**rules), backend=host_backend, **device
    )
    exact = device_distribution(matrix, THREE, lossy, noise, detectors)
    assert_follows(shots.counts(), selected(exact, **rules)[0])


def test_scattershot_shots_have_the_probability_of_their_own_input(host_backend):
    matrix = any_loops(12, 1, 3)
    shots = progressive(matrix, gb.Scattershot(4), 30, backend=host_backend)
    for inputs, outcome, found in zip(
        shots.inputs, shots.occupations, shots.probabilities, strict=True
    ):
        state = np.bincount(inputs, minlength=12)
        assert found == pytest.approx(float(exact_probability(matrix, state, outcome)), rel=1e-11)


@pytest.mark.parametrize("photons", [(100, 100), (150, 50), (200, 0)], ids=str)
def test_200_photons_on_a_splitter(photons, host_backend):
    shots = progressive(SPLITTER, photons, 4000, backend=host_backend)
    exact = splitter_distribution(*photons)
    assert_follows(shots.counts(), exact)
    expected = [exact[tuple(outcome)] for outcome in shots.occupations.tolist()]
    np.testing.assert_allclose(shots.probabilities, expected, rtol=1e-10)


def test_the_most_photons_on_a_splitter_keep_their_digits():
    shots, exact = progressive(SPLITTER, (256, 256), 50), splitter_distribution(256, 256)
    expected = [exact[tuple(outcome)] for outcome in shots.occupations.tolist()]
    np.testing.assert_allclose(shots.probabilities, expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("matrix", "occupations"),
    [
        (unitary(4, 2), [9, 0, 7, 8]),
        (mesh(20, 4), every_other(10)),
        (any_loops(20, 1, 2, 4), [1] * 12 + [0] * 8),
    ],
    ids=["bunched", "mesh", "loops"],
)
def test_larger_registers_give_exact_probabilities(matrix, occupations, host_backend):
    shots = progressive(matrix, occupations, 2, backend=host_backend)
    expected = gb.probability(matrix, occupations, shots.occupations)
    np.testing.assert_allclose(shots.probabilities, expected, rtol=1e-9)


def test_the_engines_and_the_threads_give_the_same_shots():
    job = any_loops(60, 1, 3, transmittance=0.9), every_other(30), 600
    device = {"lossy": True, "noise": gb.Noise(0.9, 0.02, 0.9)}
    expected = progressive(*job, backend="numpy", **device).modes
    for threads in 1, 2, 7:
        found = progressive(*job, backend="cpu", threads=threads, **device).modes
        np.testing.assert_array_equal(found, expected)


def test_no_bit_of_a_probability_depends_on_the_threads_or_the_batch():
    job = mesh(40, 4), every_other(20)
    expected = progressive(*job, 3000, threads=1).probabilities
    np.testing.assert_array_equal(progressive(*job, 3000, threads=3).probabilities, expected)
    np.testing.assert_array_equal(progressive(*job, 1).probabilities, expected[:1])


@pytest.mark.parametrize("photons", [0, 1])
def test_no_photon_and_no_shot(photons, host_backend):
    assert (
        progressive([[1]], photons, 3, backend=host_backend).occupations.tolist() == [[photons]] * 3
    )
    assert len(progressive([[1]], photons, 0, backend=host_backend)) == 0


def limit_memory(monkeypatch, size):
    for module in cpu, numpy_engine:
        monkeypatch.setattr(module, "memory_for_states", lambda: size)


def test_trials_that_do_not_fit_together_are_taken_one_by_one(monkeypatch, host_backend):
    job = any_loops(24, 1, 3), every_other(12), 400
    expected = progressive(*job, backend=host_backend)
    limit_memory(monkeypatch, 100_000)
    np.testing.assert_array_equal(progressive(*job, backend=host_backend).modes, expected.modes)


def test_a_shot_that_outgrows_memory_is_an_error_and_is_never_redrawn(monkeypatch, host_backend):
    job = any_loops(24, 1, 2, 4), every_other(12)
    expected = progressive(*job, 100).modes
    limit_memory(monkeypatch, 150_000 if host_backend == "cpu" else 250_000)
    sampler = gb.Sampler(*job, rng=1, algorithm="progressive", backend=host_backend)
    found = []
    with pytest.raises(gb.InputError, match="photons in flight.*memory"):
        found.extend(sampler.sample(1).modes[0] for _ in expected)
    assert found
    np.testing.assert_array_equal(found, expected[: len(found)])
    with pytest.raises(gb.InputError, match="photons in flight"):
        sampler.sample(1)


@pytest.mark.parametrize(
    "change",
    [
        {"steps": np.array([[0, 3, 0], [1, 0, 0]], np.int32)},
        {"steps": np.array([[-1, 2, 0], [1, 0, 0]], np.int32)},
        {"shares": np.array([[0.5, 0.5], [1.0, 0]])},
        {"entering": np.array([1, 1], np.int32)},
        {"gates": np.zeros((0, 4))},
        {"columns": np.array([[0, 2]], np.int32)},
        {"rows": np.empty((1, 1), np.int32)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_the_module_refuses_steps_that_would_leave_their_arrays(change):
    arguments = {
        "steps": np.array([[0, 2, 0], [1, 0, 0]], np.int32),
        "shares": np.array([[1.0, 0], [1, 0]]),
        "entering": np.array([0, 1], np.int32),
        "gates": np.array([[0.5**0.5, 0.5**0.5, 1, 0]]),
        "columns": np.array([[0, 1]], np.int32),
        "rows": np.empty((1, 2), np.int32),
        "probabilities": np.empty(1),
        **{"key": [1, 2], "shots": np.zeros(1, np.uint64), "attempts": None, "purpose": 9},
        **{"block": 1, "seconds_each": 1e-6, "most_bytes": 1e6, "threads": 1, "tick": None},
    }
    native.module.measure(**arguments)
    assert arguments["probabilities"] == pytest.approx([0.5])
    with pytest.raises(ValueError, match="step|column|row"):
        native.module.measure(**arguments | change)
