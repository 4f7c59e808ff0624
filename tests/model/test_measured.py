"""A measured matrix: its nearest isometry, and the advice that leads there."""

import re

import numpy as np
import pytest
import scipy.linalg

import gpuboson as gb

from ..oracles import unitary
from .measured import measured

U = unitary(12, 1)
COLUMNS = U[:, :6]


@pytest.mark.parametrize("shape", [(1, 1), (5, 1), (12, 6), (7, 7)])
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_it_is_the_polar_factor_at_any_scale(shape, scale):
    matrix = np.random.default_rng(1).standard_normal((*shape, 2)) @ [1, 1j]
    given = scale * matrix
    np.testing.assert_allclose(
        gb.nearest_isometry(given), scipy.linalg.polar(matrix)[0], atol=1e-13
    )
    np.testing.assert_array_equal(given, scale * matrix)


def test_loss_at_the_inputs_leaves_the_device_and_its_zeros():
    device = scipy.linalg.block_diag(unitary(3, 1), unitary(4, 2))[::-1, [0, 3, 1, 4, 5]]
    found = gb.nearest_isometry(device * [0.9, 0.1, 3, 0.5, 0.01])
    np.testing.assert_allclose(found, device, atol=1e-13)
    np.testing.assert_array_equal(found == 0, device == 0)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (COLUMNS.T, "12 columns and 6 rows.*matrix.T"),
        (U[:, [0, 1, 0]], "rank is 2, not 3"),
        ((U[:, :2] @ [[1, 0, 0.3], [0, 1, 0.7]]).astype(np.complex64), "rank is 2, not 3"),
        (COLUMNS * [1, 1, 0, 1, 1, 1], "rank is 5, not 6"),
        (np.zeros((3, 2)), "rank is 0, not 2"),
        (U[0], "two dimensions"),
        ([[np.nan]], "finite"),
    ],
    ids=["wide", "repeated", "rounded", "empty column", "zeros", "vector", "nan"],
)
def test_what_has_no_one_nearest_isometry_is_refused(matrix, message):
    with pytest.raises(gb.InputError, match=message):
        gb.nearest_isometry(matrix)


def refusal(matrix, state=None, **device):
    with pytest.raises(gb.InputError) as caught:
        gb.sample(matrix, state, **device)
    return str(caught.value)


def assert_advice_works(matrix, state=None, **device):
    """Runs the code that the message gives, and samples the result without any warning of it."""
    message = refusal(matrix, state, **device)
    assert "measurement error" in message
    assert "--nearest-isometry" in message
    code = re.search(r"(matrix\[.*?\] = )?gpuboson\.nearest_isometry\(.*?\)", message)
    names = {"gpuboson": gb, "matrix": matrix.copy()}
    exec(code[0] if code[1] else f"matrix = {code[0]}", names)
    assert len(gb.sample(names["matrix"], state)) == 1
    if divisor := re.search(r"divide the matrix by (\d+\.\d+)", message):
        assert len(gb.sample(matrix / float(divisor[1]), state, lossy=True)) == 1


@pytest.mark.parametrize("lossy", [False, True])
@pytest.mark.parametrize("normalised", [True, False])
@pytest.mark.parametrize(
    ("shape", "error"),
    [((12, 6), 0.01), ((12, 6), 0.1), ((12, 12), 0.05), ((5, 4), 0.05), ((60, 10), 0.02)],
)
def test_measurement_error_is_named(shape, error, normalised, lossy):
    for seed in range(5):
        matrix = measured(unitary(shape[0], seed)[:, : shape[1]], error, seed, normalised)
        assert_advice_works(matrix, lossy=lossy)


@pytest.mark.parametrize(
    "scale", [0.5, 40, np.linspace(0.3, 0.8, 6), np.linspace(0.5, 2, 6)], ids=str
)
def test_measurement_error_is_named_in_columns_of_any_norm(scale):
    assert_advice_works(measured(COLUMNS, 0.01, 1) * scale)


def test_measurement_error_is_named_in_a_real_matrix():
    rng = np.random.default_rng(1)
    matrix = scipy.linalg.hadamard(8) * rng.normal(1, 0.05, (8, 8)) / np.sqrt(8)
    assert_advice_works(matrix, 5)


@pytest.mark.parametrize("state", [4, {1: 2, 2: 1, 5: 1}], ids=str)
def test_the_advice_needs_only_the_occupied_columns(state):
    unmeasured = np.hstack([measured(COLUMNS, 0.03, 1), np.zeros((12, 6))])
    assert_advice_works(unmeasured, state)
    with pytest.warns(UserWarning, match="more columns"):
        assert_advice_works(np.hstack([unmeasured, U]), state)


LOSSES = np.linspace(0.6, 0.9, 12)


def test_a_lossy_device_that_seems_to_amplify_a_little_keeps_its_loss():
    matrix = U @ (np.linspace(0.2, 1.02, 12)[:, None] * unitary(12, 2))
    for lossy in False, True:
        assert "To keep the loss, divide the matrix by 1.02" in refusal(matrix, lossy=lossy)
        assert_advice_works(matrix, lossy=lossy)


@pytest.mark.parametrize(
    ("matrix", "advice"),
    [
        (0.98 * COLUMNS, "lossy=True"),
        (COLUMNS * LOSSES[:6], "lossy=True"),
        (LOSSES[:, None] * COLUMNS * LOSSES[:6], "lossy=True"),
        (np.linspace(0.48, 0.52, 12)[:, None] * COLUMNS, "lossy=True"),
        (np.linspace(0.95, 1, 12)[:, None] * COLUMNS[:, :3], "lossy=True"),
        (unitary(12, 2) @ (LOSSES[:, None] * COLUMNS), "lossy=True"),
        (COLUMNS[:8], "lossy=True"),
        (COLUMNS.real, "--imag"),
        (abs(measured(COLUMNS, 0.01, 1)) ** 2, "intensities"),
        (abs(measured(COLUMNS, 0.01, 1)), "moduli"),
        (2 * COLUMNS, "amplifies"),
        (np.random.default_rng(1).standard_normal((12, 6)), "amplifies"),
        (U[:, [0, 1, 0]], "amplifies"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_causes_keep_their_own_advice(matrix, advice):
    message = refusal(matrix)
    assert advice in message
    assert "measurement error" not in message


@pytest.mark.parametrize("photons", [None, 4, 6])
def test_a_transposed_matrix_is_called_that(photons):
    with pytest.warns(UserWarning, match="--transpose"):
        message = refusal(measured(COLUMNS, 0.01, 1).T, photons)
    assert "matrix.T (--transpose)" in message
    assert "measurement error" not in message


def test_the_nearest_isometry_of_columns_with_very_different_lengths():
    columns = gb.haar_unitary(5, columns=3, rng=1)
    np.testing.assert_allclose(gb.nearest_isometry(columns * [1, 1e-7, 1e-3]), columns, atol=1e-8)
