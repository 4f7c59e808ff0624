"""The checks of a stack of matrices."""

import numpy as np
import pandas as pd
import perceval as pcvl
import pytest

import gpuboson as gb
from gpuboson._base import native
from gpuboson._model import stack as stack_module
from gpuboson._model.experiment_checks import check_experiment
from gpuboson._model.settings import Settings

from ..stacks import assert_matches_single_calls, leaky, unitaries

STACK = unitaries(4, 9)


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(stack_module, "_BLOCK_ENTRIES", 30)


def with_matrix(index, matrix):
    stack = STACK.copy()
    stack[index] = matrix
    return stack


@pytest.mark.parametrize(
    ("matrix", "lossy", "message"),
    [
        (0.5 * STACK[0], False, "^matrix 7 of the stack: .*orthonormal.*lossy=True"),
        (np.abs(STACK[0]) ** 2, False, "^matrix 7 of the stack: .*intensities"),
        (1e300 * STACK[0], False, "^matrix 7 of the stack: .*orthonormal"),
        (1.5 * STACK[0], True, "^matrix 7 of the stack: .*at most 1"),
        (np.nan, False, r"entry \[7, 0, 0\]"),
    ],
)
def test_a_bad_matrix_is_named(matrix, lossy, message):
    with pytest.raises(gb.InputError, match=message):
        gb.sample(with_matrix(7, matrix), 3, lossy=lossy)


@pytest.mark.parametrize("is_native", [True, False])
@pytest.mark.parametrize("value", [np.inf, complex(0, -np.inf), complex(1, np.nan)])
def test_an_entry_that_is_not_finite_is_found_in_any_column(value, is_native, monkeypatch):
    if not is_native:
        monkeypatch.setattr(native, "module", None)
    stack = STACK.copy()
    stack[2, 1, 3] = np.finfo(float).max
    gb.mean_occupations(stack, 2)
    stack[8, 3, 3] = value
    with pytest.raises(gb.InputError, match=r"must be finite, but its entry \[8, 3, 3\]"):
        gb.mean_occupations(stack, 2)


def test_one_warning_serves_all_the_repaired_matrices():
    stack = with_matrix([1, 4, 8], STACK[[1, 4, 8]].round(4))
    stack[4] = STACK[4].round(3)
    with pytest.warns(
        UserWarning, match="^3 of the stack's 9 matrices, such as matrix 4: "
    ) as seen:
        gb.sample(stack, 3)
    assert len(seen) == 1
    with pytest.warns(UserWarning, match="nearest isometry"):
        assert_matches_single_calls(stack, 3, 5)


def test_one_warning_serves_all_the_matrices_without_phases():
    stack = with_matrix([2, 6], 0.3 * np.abs(STACK[[2, 6]]))
    with pytest.warns(UserWarning, match="^2 of .* matrix 2: .*taken for amplitudes") as seen:
        gb.sample(stack, 3, lossy=True)
    assert len(seen) == 1


def test_a_stack_with_its_axes_in_another_order_is_pointed_out():
    with (
        pytest.warns(UserWarning, match=r"\[matrix, output, input\]"),
        pytest.raises(gb.InputError),
    ):
        gb.sample(np.moveaxis(STACK, 0, 2), 3)


def test_any_sequence_of_matrices_is_a_stack():
    circuits = [pcvl.Unitary(pcvl.Matrix(matrix)) for matrix in STACK]
    expected = gb.sample(STACK, 2, shots=5, rng=1).modes
    for given in list(STACK), STACK.tolist(), iter(STACK), pd.Series(list(STACK)), circuits:
        np.testing.assert_array_equal(gb.sample(given, 2, shots=5, rng=1).modes, expected)


def test_the_stack_is_copied_and_not_changed():
    given = leaky(STACK)
    before = given.copy()
    shots = gb.sample(given, 3, lossy=True, postselect=gb.PostSelect(min_photons=1))
    np.testing.assert_array_equal(given, before)
    given[:] = 0
    np.testing.assert_array_equal(shots.matrix, before)


@pytest.mark.parametrize(
    "call",
    [
        lambda _: gb.distribution(STACK, 2),
        lambda _: gb.marginal_probability(STACK, 2, [0]),
        lambda _: gb.collision_bound(STACK, 2),
        lambda _: gb.estimate(matrix=STACK, input_state=2),
        lambda _: gb.reference.sample_algorithm_a(STACK, 2),
        lambda _: gb.validate(STACK, 2, gb.sample(STACK[0], 2)),
        lambda _: gb.validate(STACK[0], 2, gb.sample(STACK, 2)),
        lambda folder: gb.run(STACK.tolist(), 2, dir=folder, shots=1),
    ],
)
def test_what_takes_no_stack_says_so(call, tmp_path):
    with pytest.raises(gb.InputError, match="takes no stack"):
        call(tmp_path / "run")


def test_more_axes_or_more_than_the_memory_are_refused():
    with pytest.raises(gb.InputError, match=r"a stack of shape \(matrices, outputs, inputs\)"):
        gb.sample(STACK[None], 2)
    with pytest.raises(gb.InputError, match="of memory"):
        gb.sample(np.broadcast_to(STACK[0], (10**11, 4, 4)), 2)
    with pytest.raises(gb.InputError, match="of memory"):
        gb.haar_unitary(4, size=10**11)


@pytest.mark.parametrize("columns", [None, 2, 0])
def test_a_haar_stack_has_the_matrices_of_successive_calls(columns):
    generator = np.random.default_rng(4)
    expected = [gb.haar_unitary(3, columns=columns, rng=generator) for _ in range(8)]
    np.testing.assert_array_equal(gb.haar_unitary(3, columns=columns, size=8, rng=4), expected)
    assert gb.haar_unitary(3, size=0).shape == (0, 3, 3)


@pytest.mark.parametrize("lossy_ones", [[], [7], list(range(9))])
def test_loss_is_split_block_by_block_as_for_each_matrix_alone(lossy_ones):
    stack = with_matrix(lossy_ones, leaky(STACK)[lossy_ones])
    experiment = check_experiment(0.9 * stack, 3, Settings.of(lossy=True), stack=True)
    assert experiment.rows == (7 if lossy_ones else 4)
    for index in range(9):
        alone = experiment[index]
        np.testing.assert_allclose(experiment.survival[index], alone.survival, rtol=1e-14)
        expected = np.pad(alone.isometry, ((0, experiment.rows - alone.rows), (0, 0)))
        np.testing.assert_allclose(experiment.isometry[index], expected, atol=1e-14)


@pytest.mark.parametrize(
    ("member", "message"),
    [
        (STACK[0, :3], r"its shape is \(3, 4\), but that of matrix 0 is \(4, 4\)"),
        (None, "matrix must be a rectangular array"),
        (np.ma.masked_less(STACK[0].real, 0), "matrix has masked entries"),
        (pcvl.BS(pcvl.P("x")), "matrix is a circuit with parameters"),
    ],
)
def test_a_bad_member_of_a_list_is_named(member, message):
    with pytest.raises(gb.InputError, match=f"^matrix 2 of the stack: {message}"):
        gb.outcome_table([STACK[0], STACK[1], member], 2)


def test_the_advice_for_a_measured_matrix_works_on_a_stack():
    stack = with_matrix(3, STACK[3] * [1.04, 0.97, 1, 1])
    with pytest.raises(gb.InputError, match=r"set matrix\[\.\.\., :2\] = ") as refusal:
        gb.sample(stack, 2)
    exec(
        str(refusal.value).split("set ")[1].split(", or use")[0], {"matrix": stack, "gpuboson": gb}
    )
    np.testing.assert_allclose(stack, STACK, atol=1e-14)
    with pytest.raises(gb.InputError, match="^matrix 5 of the stack: .*rank is 1, not 4"):
        gb.nearest_isometry(with_matrix(5, 1))


def test_a_file_with_a_stack_is_refused_as_one(tmp_path):
    np.save(tmp_path / "stack.npy", STACK)
    with pytest.raises(gb.InputError, match="stack.*numpy.load"):
        gb.load_matrix(tmp_path / "stack.npy")
