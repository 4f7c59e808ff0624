"""Jobs with far more sources than a shot can have photons, on each engine."""

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._sums import interfering, plan

from ..released.jobs import dense

ONE_PERFECT = gb.Noise(transmittance=[1] + [0.05] * 99, indistinguishability=0.9)
SELECTIONS = {
    "none": {},
    "clicks": {"detectors": gb.Detectors(threshold=True), "postselect": gb.PostSelect(detected=7)},
    "herald": {"postselect": gb.PostSelect(heralds={3: 0})},
}


@pytest.mark.parametrize("selection", SELECTIONS)
def test_one_perfect_source_does_not_count_as_a_hundred(backend, selection):
    matrix, job = dense(128, 100), {"noise": ONE_PERFECT, **SELECTIONS[selection]}
    shots = gb.sample(matrix, 100, shots=12, rng=2, backend=backend, **job)
    assert np.array_equal(
        shots.modes, gb.sample(matrix, 100, shots=12, rng=2, backend="numpy", **job).modes
    )
    assert 4 < shots.occupations.sum(axis=1).mean() < 8


@pytest.mark.parametrize("postselect", [None, gb.PostSelect(heralds={3: 0})])
def test_a_shot_past_the_limit_is_an_error(backend, postselect, monkeypatch, forget_plans):
    """The limit is lowered to 13 photons, and a job that often exceeds it is let through."""
    matrix = dense(128, 100)
    job = {"rng": 6, "noise": gb.Noise(transmittance=0.09), "postselect": postselect}
    expected = gb.sample(matrix, 100, shots=60, backend="cpu", **job)
    first_too_large = int(np.argmax(expected.occupations.sum(axis=1) > 13))
    assert first_too_large > 2

    monkeypatch.setattr(plan, "MAX_TERMS", 2**11)
    forget_plans()
    with pytest.raises(gb.InputError, match="at most 13 photons interfere"):
        gb.Sampler(matrix, 100, backend=backend, **job)
    monkeypatch.setattr(interfering, "most_but_rarely", lambda *_: 13)
    sampler = gb.Sampler(matrix, 100, backend=backend, **job)
    if postselect is None:  # a rejected trial may be too large as well
        assert np.array_equal(
            sampler.sample(first_too_large).modes, expected.modes[:first_too_large]
        )
    for _ in range(2):  # the shot is neither skipped nor drawn anew
        with pytest.raises(gb.InputError, match=r"1[4-9] photons interfere in one trial.*bias"):
            sampler.sample(1 if postselect is None else 60)
