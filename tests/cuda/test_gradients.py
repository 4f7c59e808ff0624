"""Gradients on the CUDA engine, which takes the derivatives of a permanent from its minors."""

import numpy as np
import pytest

import gpuboson as gb

from ..oracles import unitary

U = unitary(8, 1)
CALLS = {
    "permanent": (gb.permanent, [U[:6, :6]], {}),
    "repeated rows": (gb.permanent, [unitary(16, 1)[[*range(9), *range(6)], :15]], {}),
    "amplitude": (gb.amplitude, [U, 4, [2, 0, 1, 0, 0, 1, 0, 0]], {}),
    "parities": (gb.parities, [U, 4, np.eye(8)[:3]], {}),
    "expectation": (
        gb.expectation,
        [U, 4, lambda occupations: occupations[:, 0]],
        {"shots": 40, "rng": 1, "noise": gb.Noise(transmittance=0.8)},
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_gpu_gives_the_gradients_of_the_cpu(backend, name):
    function, arguments, keywords = CALLS[name]
    found, expected = (
        pullback(np.ones(np.shape(value)))
        for value, pullback in (
            gb.vjp(function, *arguments, **keywords, backend=one) for one in (backend, "cpu")
        )
    )
    assert expected.any()
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10 * np.abs(expected).max())
