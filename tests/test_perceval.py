"""A Perceval program, with one line changed."""

import collections
import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import perceval as pcvl
import pytest

import gpuboson as gb

from .checker import assert_follows
from .oracles import unitary
from .released.jobs import mesh

U = unitary(4, 1)


def program(backend, noise=None):
    processor = pcvl.Processor(backend, pcvl.Unitary(pcvl.Matrix(U)), noise=noise)
    if noise:
        processor.add_herald(3, 1)
        processor.min_detected_photons_filter(1)
    processor.with_input(pcvl.BasicState([1, 0, 1] if noise else [2, 0, 1, 0]))
    return processor


def shots(processor, count):
    return [tuple(state) for state in processor.samples(count)["results"]]


def test_our_engine_makes_the_shots():
    backend = gb.perceval.Backend(rng=5)
    expected = gb.sample(U, [2, 0, 1, 0], shots=300, rng=5).occupations
    assert shots(program(backend), 300) == list(map(tuple, expected.tolist()))
    assert backend.shots_made == 300


def test_noise_and_heralds_give_the_law_of_slos():
    pcvl.random_seed(1)
    noise, backend = pcvl.NoiseModel(0.9, 0.8, 0.05, transmittance=0.8), gb.perceval.Backend(rng=1)
    exact = {tuple(s): p for s, p in program("SLOS", noise).probs(precision=0)["results"].items()}
    assert_follows(collections.Counter(shots(program(backend, noise), 4000)), exact)
    assert backend.shots_made > 4000


def test_a_new_input_does_not_restart_the_stream():
    backend, found = gb.perceval.Backend(rng=1), []
    backend.set_circuit(pcvl.Unitary(pcvl.Matrix(U)))
    states = [[1, 1, 0, 0], [0, 1, 1, 1], [0, 0, 0, 0], [120, 0, 0, 1]] * 2
    for state in states:
        backend.set_input_state(pcvl.BasicState(state))
        found.append(list(backend.sample()))
    for shot, state in enumerate(states):
        assert found[shot] == gb.sample(U, state, shots=shot + 1, rng=1).occupations[-1].tolist()


def test_percevals_own_seed_fixes_the_shots():
    runs = []
    for seed in 1, 1, 2:
        pcvl.random_seed(seed)
        runs.append(shots(program(gb.perceval.Backend()), 50))
    assert runs[0] == runs[1] != runs[2]


def test_it_serves_percevals_sampler():
    counts = pcvl.algorithm.Sampler(program(gb.perceval.Backend())).sample_count(100)["results"]
    assert sum(counts.values()) == 100
    assert np.all([state.n == 3 for state in counts])


@pytest.mark.parametrize(
    "duplicate", [lambda b: pickle.loads(pickle.dumps(b)), copy.deepcopy, copy.copy]
)
@pytest.mark.parametrize("state", [[2, 1], [120, 1]])
def test_a_copy_continues_the_stream_on_its_own(duplicate, state):
    backend = duplicate(gb.perceval.Backend(rng=5))
    backend.set_circuit(pcvl.Unitary(pcvl.Matrix(unitary(2, 1))))
    backend = duplicate(backend)
    backend.set_input_state(pcvl.BasicState(state))
    backend.samples(4)
    expected = gb.sample(unitary(2, 1), state, shots=10, rng=5).occupations[4:].tolist()
    for one in duplicate(backend), backend:
        assert list(map(list, one.samples(6))) == expected
        assert one.shots_made == 10


def test_a_processor_can_be_copied_after_use():
    processor = program(gb.perceval.Backend(rng=5))
    shots(processor, 10)
    assert shots(copy.deepcopy(processor), 20) == shots(processor, 20)


def test_threads_get_different_shots():
    backend = gb.perceval.Backend(rng=5)
    backend.set_circuit(pcvl.Unitary(pcvl.Matrix(U)))
    backend.set_input_state(pcvl.BasicState([4, 4, 4, 4]))
    with ThreadPoolExecutor(4) as pool:
        found = [tuple(shot) for some in pool.map(backend.samples, [500] * 4) for shot in some]
    assert collections.Counter(found) == gb.sample(U, [4] * 4, shots=2000, rng=5).counts()


def test_it_needs_an_input():
    with pytest.raises(gb.InputError, match="set_input_state"):
        gb.perceval.Backend().samples(1)


@pytest.mark.parametrize(
    ("matrix", "state"),
    [(mesh(140, 3), [1, 0] * 70), (unitary(120, 1), [0, 60, 0, 50] + [0] * 116)],
    ids=["shallow", "two inputs"],
)
def test_zeros_and_repeats_are_used(matrix, state):
    backend = gb.perceval.Backend(rng=5)
    backend.set_circuit(pcvl.Unitary(pcvl.Matrix(matrix)))
    backend.set_input_state(pcvl.BasicState(state))
    found = [*backend.samples(2), *pickle.loads(pickle.dumps(backend)).samples(1)]
    expected = gb.sample(matrix, state, shots=3, rng=5).occupations
    assert list(map(list, found)) == expected.tolist()


def test_a_circuit_is_taken_as_its_matrix():
    circuit = pcvl.Circuit(3) // pcvl.BS(0.7) // pcvl.PS(0.4) // (1, pcvl.BS.H(1.9)) // pcvl.BS(2)
    peer = pcvl.BackendFactory.get_backend("SLOS")
    peer.set_circuit(circuit)
    peer.set_input_state(pcvl.BasicState([1, 0, 1]))
    for pattern, chance in gb.distribution(circuit, pcvl.BasicState([1, 0, 1])).items():
        assert chance == pytest.approx(peer.probability(pcvl.BasicState(list(pattern))), abs=1e-12)


@pytest.mark.parametrize(
    ("make", "remedy"),
    [
        (lambda: pcvl.Circuit(2) // pcvl.BS(pcvl.P("theta")), "set_value"),
        (lambda: pcvl.Circuit(2) // pcvl.PBS(), "two rows for each mode"),
        (lambda: pcvl.Processor("SLOS", pcvl.BS()), "gpuboson.perceval.sample"),
    ],
    ids=["parameter", "polarisation", "processor"],
)
def test_what_is_no_plain_matrix_is_refused(make, remedy):
    with pytest.raises(gb.InputError, match=remedy):
        gb.sample(make(), 1)
