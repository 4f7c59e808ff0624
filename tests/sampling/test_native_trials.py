"""The sources, short trials and detectors in C++ give the bits of their NumPy versions."""

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._base import native

from ..devices import DEVICES, arguments
from ..oracles import unitary

SOURCES = {"brightness": 0.9, "g2": 0.1, "indistinguishability": 0.7}
JOBS = {
    **{name: arguments(name) for name in DEVICES},
    "on both sides of the table's limit": (
        unitary(20, 1),
        15,
        {"noise": gb.Noise(transmittance=0.75), "detectors": gb.Detectors(dark_count=0.3)},
    ),
    "many dim sources": (unitary(40, 1), 40, {"noise": gb.Noise(**SOURCES, transmittance=0.15)}),
    "scattershot": (unitary(9, 1), gb.Scattershot(4), {"noise": gb.Noise(**SOURCES)}),
    "no photons": (unitary(3, 1), 0, {"detectors": gb.Detectors(dark_count=0.7)}),
}


@pytest.mark.parametrize("rules", [{}, {"heralds": {1: 1}}, {"detected": (1, None)}], ids=str)
@pytest.mark.parametrize("name", JOBS)
def test_the_shots_are_those_of_an_install_without_a_compiler(name, rules, monkeypatch):
    matrix, state, device = JOBS[name]
    device = {**device, "shots": 40, "rng": 1, "postselect": gb.PostSelect(**rules)}
    found = gb.sample(matrix, state, backend="cpu", **device)
    monkeypatch.setattr(native, "module", None)
    expected = gb.sample(matrix, state, backend="numpy", **device)
    np.testing.assert_array_equal(found.modes, expected.modes)
    assert found.trials == expected.trials
