"""Post-selection never scales rounding noise up to a distribution, yet keeps rare outcomes."""

import math

import numpy as np
import pytest
import scipy.linalg

import gpuboson as gb
from gpuboson._exact import reports

from ..oracles import fourier, unitary

CLICKS = gb.Detectors(threshold=True)


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def job(matrix, state, outcome, rules, **device):
    return matrix, state, outcome, {**device, "postselect": gb.PostSelect(**rules, max_trials=2000)}


BALANCED, CROSSED = rotation(np.pi / 4), rotation(np.pi / 2)
BESIDE_A_CHIP = scipy.linalg.block_diag(BALANCED, unitary(10, 1))[:, :5]
BOTH = {0: 1, 1: 1}
# In each job, post-selection keeps only outcomes whose probability is 0 but for rounding.
IMPOSSIBLE = {
    "clicks": job(BALANCED, [1, 1], BOTH, {"detected": 2}, detectors=CLICKS),
    "clicks with loss": job(
        BALANCED, [1, 1], BOTH, {"detected": 2}, detectors=CLICKS, noise=gb.Noise(0.5, 0, 1, 1e-6)
    ),
    "clicks with overlaps": job(
        BALANCED,
        [1, 1],
        BOTH,
        {"detected": 2},
        detectors=CLICKS,
        noise=gb.Noise(overlaps=[[1, np.exp(0.3j)], [np.exp(-0.3j), 1]]),
    ),
    "min_photons": job(BALANCED, [1, 1], BOTH, {"min_photons": 2}, detectors=CLICKS),
    "collision_free": job(BALANCED, [1, 1], BOTH, {"collision_free": True, "detected": 2}),
    "a herald": job(BALANCED, [1, 1], BOTH, {"heralds": {0: 1}, "detected": 2}),
    "a herald among bunched photons": job(BALANCED, [30, 30], [1, 59], {"heralds": {0: 1}}),
    "heralds beside a chip": job(
        BESIDE_A_CHIP, 5, {**BOTH, 5: 3}, {"heralds": BOTH}, noise=gb.Noise(transmittance=0.5)
    ),
    "an outcome that the Fourier matrix suppresses": job(
        fourier(4), 4, [1] * 4, {"detected": 4}, detectors=gb.Detectors([1, 0.5, 1, 1], 0, True)
    ),
    "a dark port": job(CROSSED, [1, 0], [1, 0], {"heralds": {0: 1}, "detected": 1}),
    "a dark port, the only one with a detector": job(
        CROSSED, [1, 0], [1, 0], {"detected": 1}, detectors=gb.Detectors([1, 0])
    ),
    "a dark port beside an attenuator": job(
        [[1], [1e-3]] * CROSSED[:, :1], 1, [1, 0], {"heralds": {0: 1}, "detected": 1}, lossy=True
    ),
    "a dark port beside a beam block": job(
        [[1], [0]] * CROSSED, [1, 0], [1, 0], {"detected": 1}, lossy=True
    ),
    "loss from a column that has none": job(
        unitary(3, 2) * [1, 0.5, 0.7], 3, {}, {"detected": 0}, lossy=True
    ),
    "loss from a block that has none": job(
        scipy.linalg.block_diag(unitary(2, 1), [[0.5], [0.9]] * unitary(2, 2))[:, [2, 0, 3, 1]],
        4,
        {0: 1},
        {"detected": 1},
        lossy=True,
    ),
}


@pytest.mark.parametrize("name", IMPOSSIBLE)
def test_post_selection_that_keeps_only_rounding_noise_is_refused(name):
    matrix, state, outcome, device = IMPOSSIBLE[name]
    with pytest.raises(gb.InputError, match="post-selection"):
        gb.sample(matrix, state, shots=5, rng=1, **device)
    with pytest.raises(gb.InputError, match="post-selection cannot succeed"):
        gb.probability(matrix, state, outcome, **device)
    if len(matrix) < 10:
        for function in gb.distribution, gb.mean_occupations:
            with pytest.raises(gb.InputError, match="post-selection cannot succeed"):
                function(matrix, state, **device)


def test_such_post_selection_is_also_refused_without_the_full_distribution(monkeypatch):
    """Here every value of the generating function is noise."""
    monkeypatch.setattr(reports, "fock_work_or_infinity", lambda _: math.inf)
    rules = gb.PostSelect(heralds={0: 0, 1: 0, 2: 1, 3: 1})
    matrix = scipy.linalg.block_diag(np.eye(2), BALANCED, unitary(3, 1))
    with pytest.raises(gb.InputError, match="post-selection cannot succeed"):
        gb.probability(matrix, [0, 0, 1, 1, 1, 0, 0], {2: 1, 3: 1, 4: 1}, postselect=rules)


def test_rounding_noise_does_not_outweigh_rarer_outcomes_that_are_real():
    """Two clicks need a dark count, whose probability is far below the noise of (1, 1, 0)."""
    matrix = np.vstack([BALANCED, [0, 0]])
    device = {
        "detectors": gb.Detectors(dark_count=[0, 0, 1e-40], threshold=True),
        "postselect": gb.PostSelect(detected=2),
    }
    expected = {(0, 1, 1): 0.5, (1, 0, 1): 0.5}
    assert gb.distribution(matrix, 2, **device) == pytest.approx(expected)
    outcomes = [*expected, (1, 1, 0)]
    assert gb.probability(matrix, 2, outcomes, **device) == pytest.approx([0.5, 0.5, 0], abs=1e-12)
    assert set(gb.sample(matrix, 2, shots=50, rng=1, **device)) == set(expected)


@pytest.mark.parametrize("error", [1e-3, 1e-6, 1e-11])
def test_a_splitter_that_is_slightly_off_gives_coincidences(error):
    matrix = rotation(np.pi / 4 + error)
    device = {"detectors": CLICKS, "postselect": gb.PostSelect(detected=2)}
    shots = gb.sample(matrix, 2, shots=2000, rng=1, **device)
    assert set(shots) == {(1, 1)}
    assert len(shots) / shots.trials == pytest.approx(4 * error**2, rel=0.1, abs=0)
    herald = gb.PostSelect(heralds={0: 1})
    assert gb.probability(matrix, 2, [1, 1], postselect=herald) == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("scales", [1e-40, [1, 1e-6, 1e-12]])
def test_heavy_loss_in_the_matrix_is_not_mistaken_for_rounding_noise(scales):
    matrix, rules = unitary(5, 1)[:, :3], gb.PostSelect(detected=3)
    found = gb.distribution(matrix * scales, lossy=True, postselect=rules)
    assert found == pytest.approx(gb.distribution(matrix), rel=1e-9)


@pytest.mark.parametrize("loss", [0.9999, 1])
def test_percevals_dark_port_beside_a_loss_channel(loss):
    import perceval as pcvl

    processor = pcvl.Processor("SLOS", 2).add(0, pcvl.BS() // pcvl.PS(0) // pcvl.BS())
    processor.add(1, pcvl.LC(loss)).add_herald(0, 1)
    processor.min_detected_photons_filter(0)
    processor.with_input(pcvl.BasicState([0]))
    with pytest.raises(gb.InputError, match="post-selection cannot succeed"):
        gb.perceval.sample(processor, 5, rng=1)


def test_a_rare_outcome_whose_sum_does_not_cancel_can_be_post_selected():
    rules = gb.PostSelect(heralds={0: 0})
    assert gb.distribution(BALANCED, [200, 0], postselect=rules) == {(0, 200): 1}


def test_a_selection_that_leaves_too_few_digits_is_refused():
    def kept_distribution(error):
        matrix = scipy.linalg.block_diag(*(rotation(np.pi / 4 + k * error) for k in (1, 2)))
        rules = gb.PostSelect(detected=3)
        return gb.distribution(matrix, 4, detectors=CLICKS, postselect=rules)

    assert kept_distribution(1e-5)[1, 1, 1, 0] == pytest.approx(0.1, rel=1e-8)
    with pytest.raises(gb.InputError, match="too few digits"):
        kept_distribution(1e-12)
