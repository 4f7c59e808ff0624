"""What is accepted as a matrix, and the hints that common mistakes get."""

import numpy as np
import pytest
import scipy.sparse

import gpuboson as gb

from ..oracles import unitary

U = unitary(6, 1)
SHOTS = gb.sample(U, 3, shots=200, rng=1)


class Circuit:
    def compute_unitary(self):
        return U


CALLS = {
    "sample": lambda matrix: gb.sample(matrix, 3, shots=20, rng=1).modes,
    "expectation": lambda matrix: gb.expectation(matrix, 3, lambda s: s[:, 0], shots=20, rng=1),
    "algorithm a": lambda matrix: gb.reference.sample_algorithm_a(matrix, 3, rng=1).modes,
    "probability": lambda matrix: gb.probability(matrix, 3, SHOTS),
    "marginal": lambda matrix: gb.marginal_probability(matrix, 3, [0, 1]),
    "distribution": lambda matrix: gb.distribution(matrix, 2),
    "binned": lambda matrix: gb.binned_distribution(matrix, 3, [[0, 1]]),
    "means": lambda matrix: gb.mean_occupations(matrix, 3),
    "correlations": lambda matrix: gb.correlations(matrix, 3),
    "parities": lambda matrix: gb.parities(matrix, 3, [1, 1, 0, 0, 0, 0]),
    "bound": lambda matrix: gb.collision_bound(matrix, 3),
    "permanent": gb.permanent,
    "estimate": lambda matrix: gb.estimate(matrix, 3, shots=0).bytes,
    "validate": lambda matrix: gb.validate(matrix, 3, SHOTS, rng=1, budget=0.01).to_dict(),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_circuit_or_a_sparse_matrix_stands_for_its_array(call):
    expected = call(U)
    for matrix in Circuit(), scipy.sparse.dok_matrix(U):  # which is also a dict
        np.testing.assert_equal(call(matrix), expected)


def test_a_run_stores_a_circuits_matrix(tmp_path):
    gb.run(Circuit(), 3, dir=tmp_path / "run", shots=200, rng=1)
    assert list(gb.load_samples(tmp_path / "run")) == list(SHOTS)


@pytest.mark.parametrize("events", [SHOTS, SHOTS.counts(), SHOTS.occupations], ids=type)
def test_events_in_the_place_of_the_matrix(events):
    with pytest.raises(gb.InputError, match="the matrix (first|before them)"):
        gb.validate(events, 3, U)


def test_a_forgotten_input():
    with pytest.raises(gb.InputError, match="No input_state was given"):
        gb.sample(unitary(100, 1))


POWERS = abs(U) ** 2


@pytest.mark.parametrize(
    ("matrix", "hint"),
    [
        (POWERS, "like intensities, the squared moduli"),
        (POWERS * np.linspace(0.2, 0.5, 6), "like intensities or moduli"),
        (POWERS * 100, "like intensities or moduli"),
        ((POWERS * 1e4).round(), "counted intensities"),
        (abs(U), "moduli without their phases"),
    ],
    ids=["powers", "with loss", "percent", "counts", "moduli"],
)
@pytest.mark.parametrize("lossy", [False, True])
def test_a_matrix_without_phases_is_never_sampled_in_silence(matrix, hint, lossy):
    is_passive = lossy and np.linalg.norm(matrix[:, :3], 2) <= 1
    with (pytest.warns if is_passive else pytest.raises)(
        UserWarning if is_passive else gb.InputError, match=f"{hint}.*--phase"
    ):
        gb.sample(matrix, 3, lossy=lossy)


@pytest.mark.parametrize(
    "matrix",
    [np.diag([0.9, 0.5]), np.full((2, 2), 0.5), [[0.3], [0.7]], [[0.6, 0.8], [0, 0]], 0.5 * U.real],
    ids=str,
)
def test_real_lossy_amplitudes_get_no_warning(matrix):
    assert sum(gb.distribution(matrix, lossy=True).values()) == pytest.approx(1)


@pytest.mark.parametrize(
    "call",
    [
        lambda modes: gb.sample(U, gb.Scattershot(1, modes)),
        lambda modes: gb.sample(U, 3, postselect=gb.PostSelect(heralds=dict.fromkeys(modes, 0))),
        lambda modes: gb.binned_distribution(U, 3, [modes]),
        lambda modes: gb.marginal_probability(U, 3, modes),
    ],
    ids=["sources", "heralds", "bins", "marginal"],
)
def test_modes_counted_from_one(call):
    with pytest.raises(gb.InputError, match="from 0 to 5. These seem to count from 1"):
        call([1, 6])
    for modes in [0, 6], [1, 7]:
        with pytest.raises(gb.InputError, match=r"from 0 to 5\.$"):
            call(modes)
