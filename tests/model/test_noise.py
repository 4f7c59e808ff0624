"""Loss, noise and detectors: the shots and `distribution`, against Perceval's exact SLOS."""

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._engines.numpy_engine import NumpyMatrix

from ..checker import assert_follows
from ..oracles import (
    SPLITTER,
    assert_same_distribution,
    detected,
    perceval_distribution,
    selected,
    unitary,
)

U = unitary(3, 1)
BY_PATH = U @ np.diag([0.95, 0.8, 0.5]) @ unitary(3, 2)
EVERY_NOISE = {"brightness": 0.9, "g2": 0.1, "indistinguishability": 0.7, "transmittance": 0.8}
EVERY_IMPERFECTION = {"efficiency": [0.9, 0.6, 1], "dark_count": 0.05, "threshold": True}
# The matrix, and the fields of Noise, Detectors and PostSelect.
DEVICES = {
    **{name: (U, {name: value}, {}, {}) for name, value in EVERY_NOISE.items()},
    **{name: (U, {}, {name: value}, {}) for name, value in EVERY_IMPERFECTION.items()},
    "uniform efficiency": (U, {}, {"efficiency": 0.6}, {}),
    "dark counts by mode": (U, {}, {"dark_count": [0, 1, 0.3]}, {}),
    "loss by path": (BY_PATH, {}, {}, {}),
    "loss at the inputs": (U * [0.9, 0.5, 0], {}, {}, {}),
    "fewer outputs than inputs": (unitary(5, 1)[:3, :3], {}, {}, {}),
    "distinguishable": (U, {"indistinguishability": 0}, {}, {}),
    "collision_free": (U, {}, {}, {"collision_free": True}),
    "min_photons": (U, {"transmittance": 0.5}, {}, {"min_photons": 2}),
    "heralds": (U, {}, {}, {"heralds": {1: 1}}),
    "every noise": (U, EVERY_NOISE, {}, {}),
    "counting detectors": (BY_PATH, EVERY_NOISE, {"dark_count": 0.1}, {"collision_free": True}),
    "all together": (
        BY_PATH,
        EVERY_NOISE,
        EVERY_IMPERFECTION,
        {"min_photons": 1, "heralds": {0: 0}},
    ),
}


@pytest.mark.parametrize("state", [[1, 1, 1], [2, 1, 0]], ids=["apart", "bunched"])
@pytest.mark.parametrize("name", DEVICES)
def test_shots_and_distribution_match_perceval(name, state):
    matrix, noise, detectors, rules = DEVICES[name]
    lossy = matrix is not U
    distribution, share_kept = selected(
        detected(perceval_distribution(matrix, state, noise, lossy), **detectors), **rules
    )
    settings = {
        "lossy": lossy,
        "noise": gb.Noise(**noise),
        "detectors": gb.Detectors(**detectors),
        "postselect": gb.PostSelect(**rules),
    }
    assert_same_distribution(gb.distribution(matrix, state, **settings), distribution)
    result = gb.sample(matrix, state, shots=30_000, rng=1, **settings)
    assert_follows(result.counts(), distribution)
    assert 30_000 / result.trials == pytest.approx(share_kept, rel=0.03)
    assert (result.probabilities is None) == bool(lossy or noise or detectors)
    present = result.modes >= 0
    assert (present[:, :-1] >= present[:, 1:]).all()
    assert (np.diff(result.modes)[present[:, 1:]] >= 0).all()


def test_transmittance_by_input_is_loss_in_those_columns():
    noise, distribution = (
        gb.Noise(transmittance=[0.81, 1, 0.25]),
        perceval_distribution(U * [0.9, 1, 0.5], [2, 0, 1], lossy=True),
    )
    assert_same_distribution(gb.distribution(U, [2, 0, 1], noise=noise), distribution)
    assert_follows(gb.sample(U, [2, 0, 1], shots=20_000, rng=1, noise=noise).counts(), distribution)


QUARTERS = {(0, 0): 1 / 4, (1, 0): 1 / 4, (0, 1): 1 / 4, (2, 0): 1 / 8, (0, 2): 1 / 8}


@pytest.mark.parametrize(
    ("matrix", "settings", "distribution"),
    [
        ([[1]], {"noise": gb.Noise(transmittance=0.25)}, {(0,): 0.75, (1,): 0.25}),
        (SPLITTER, {"noise": gb.Noise(transmittance=0.5)}, QUARTERS),
        (
            SPLITTER,
            {"noise": gb.Noise(indistinguishability=0.9)},
            {(1, 1): 0.05, (2, 0): 0.475, (0, 2): 0.475},
        ),
        (SPLITTER * (1 + 2e-16), {"lossy": True}, {(2, 0): 0.5, (0, 2): 0.5}),
        (np.zeros((2, 2)), {"lossy": True}, {(0, 0): 1}),
        (SPLITTER, {"noise": gb.Noise(brightness=0, g2=0.5)}, {(0, 0): 1}),
        ([[1]], {"noise": gb.Noise(g2=0.5)}, {(2,): 1}),
    ],
)
def test_distributions_known_by_hand(matrix, settings, distribution):
    assert_same_distribution(gb.distribution(matrix, **settings), distribution)
    assert_follows(gb.sample(matrix, shots=20_000, rng=1, **settings).counts(), distribution)


def test_a_unitary_gives_the_same_shots_with_lossy():
    plain, lossy = (gb.sample(U, shots=100, rng=1, lossy=flag) for flag in (False, True))
    np.testing.assert_array_equal(plain.modes, lossy.modes)


def test_lost_photons_are_never_summed_and_the_rest_are_batched(monkeypatch):
    shapes, start = [], NumpyMatrix.start
    monkeypatch.setattr(
        NumpyMatrix, "start", lambda s, p, c, *rest: shapes.append(c.shape) or start(s, p, c, *rest)
    )
    matrix = 0.2 * gb.haar_unitary(120, columns=100, rng=1) @ np.diag(np.linspace(0.5, 1, 100))
    result = gb.sample(matrix, shots=2000, rng=1, lossy=True, backend="numpy")
    assert result.occupations.sum() / 2000 == pytest.approx((abs(matrix) ** 2).sum(), rel=0.05)
    assert max(photons for _, photons in shapes) < 16
    assert len(shapes) < 100


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gb.Noise(brightness=1.2), "brightness must be a number from 0 to 1"),
        (lambda: gb.Noise(g2=-0.1), "g2 must"),
        (lambda: gb.Noise(g2=0.6), "brightness times g2"),
        (lambda: gb.Noise(indistinguishability=[0.9]), "indistinguishability must"),
        (lambda: gb.Noise(transmittance=np.nan), "transmittance must"),
        (lambda: gb.Detectors(efficiency="0.9"), "efficiency must"),
        (lambda: gb.Detectors(dark_count=[[0], [0, 1]]), "dark_count must"),
        (lambda: gb.Detectors(threshold="no"), "threshold must"),
        (lambda: gb.sample(U, noise={"g2": 0}), "noise must be a gpuboson.Noise"),
        (lambda: gb.sample(U, noise=gb.Noise(transmittance=[1, 1])), "2 entries.*3 input"),
        (lambda: gb.sample(U[:, :2], detectors=gb.Detectors([1, 1])), "2 entries.*3 output"),
        (lambda: gb.sample(1.1 * U, lossy=True), "at most 1.*1.1.*amplifies"),
        (lambda: gb.sample(1.001 * U, lossy=True), "divide the matrix by 1.001"),
        (lambda: gb.sample(0.9 * unitary(90, 1), lossy=True), r"2\^62"),
    ],
)
def test_values_out_of_range_are_refused_by_name(call, message):
    with pytest.raises(gb.InputError, match=message):
        call()
