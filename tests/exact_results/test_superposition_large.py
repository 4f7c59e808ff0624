"""Results for a superposition in devices whose full distribution is far too large."""

import numpy as np
import pytest
import scipy.linalg

import gpuboson as gb
from gpuboson._exact import parities

from ..oracles import selected, unitary
from ..superpositions import CASES, UNEQUAL, arguments, exact_distribution, superposed_distribution

SPLITTER = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


def ghz(qubits, phase=0):
    terms = {(1, 0) * qubits: 0.5**0.5, (0, 1) * qubits: 0.5**0.5 * np.exp(1j * phase)}
    return scipy.linalg.block_diag(*[SPLITTER] * qubits), gb.Superposition(terms)


@pytest.fixture
def _no_tables(monkeypatch):
    monkeypatch.setattr(parities, "work_of_each_table", lambda _: np.inf)


@pytest.mark.usefixtures("_no_tables")
@pytest.mark.parametrize("name", CASES)
def test_the_sums_for_parities_are_those_of_the_definition(name):
    matrix, state, keywords = arguments(name)
    expected = exact_distribution(name)
    masks = np.random.default_rng(1).integers(2, size=(6, len(matrix)))
    wanted = list(expected.values()) @ (-1.0) ** (np.array(list(expected)) @ masks.T)
    found = gb.parities(np.stack([matrix, matrix]), state, masks, **keywords)
    np.testing.assert_allclose(found, [wanted, wanted], rtol=0, atol=1e-12)


@pytest.mark.usefixtures("_no_tables")
@pytest.mark.parametrize("photons", [2, 31, 200])
def test_the_parity_of_a_noon_state_has_its_fringes(photons):
    state = gb.Superposition({(photons, 0): 0.5**0.5, (0, photons): 0.5**0.5})
    shifted, noise = SPLITTER * np.exp([0, 0.3j]), gb.Noise(transmittance=0.995)
    expected = 0.005**photons + 0.995**photons * np.cos(0.3 * photons)
    assert gb.parities(shifted, state, [0, 1], noise=noise) == pytest.approx(expected, abs=1e-11)


def test_a_ghz_state_shows_its_phase_in_a_parity_and_in_its_coincidences():
    assert gb.parities(*ghz(24, 1), [0, 1] * 24) == pytest.approx(np.cos(1))
    lab = {"noise": gb.Noise(transmittance=0.01), "postselect": gb.PostSelect(detected=24)}
    found = gb.probability(*ghz(24, 1), [[1, 0] * 24, [0, 0] + [1, 0] * 23], **lab)
    assert found.tolist() == pytest.approx([(1 + np.cos(1)) / 2**24, 0], rel=1e-9, abs=0)


@pytest.mark.parametrize("detected", [0, 2, (1, 2), (2, None)])
def test_a_selection_by_the_number_of_photons_needs_no_table(detected):
    matrix, transmittance = unitary(4, 1), [0.9, 0.5, 0.7, 0.2]
    whole = superposed_distribution(matrix, UNEQUAL, transmittance)
    kept, _ = selected(whole, detected=detected)
    lab = {
        "noise": gb.Noise(transmittance=transmittance),
        "postselect": gb.PostSelect(detected=detected),
    }
    found = gb.probability(matrix, gb.Superposition(UNEQUAL), list(whole), **lab)
    np.testing.assert_allclose(found, [kept.get(one, 0) for one in whole], rtol=1e-9)


@pytest.mark.parametrize("pixels", [None, 1, [2, None, 1, 3]])
def test_dark_counts_are_added_afterwards(pixels):
    """Sixty more modes see only dark counts, which would give the table 2^60 outcomes."""
    detectors = {"efficiency": 0.8, "dark_count": [0.1, 0, 1, 0.3], "pixels": pixels}
    expected = superposed_distribution(unitary(4, 1), UNEQUAL, 1, detectors)
    outcomes, weights = np.array(list(expected)), list(expected.values())
    more = [*pixels, *[1] * 60] if isinstance(pixels, list) else pixels
    device = {"detectors": gb.Detectors(0.8, [0.1, 0, 1, 0.3] + [0.01] * 60, pixels=more)}
    job = np.pad(unitary(4, 1), ((0, 60), (0, 0))), gb.Superposition(UNEQUAL)

    found = gb.probability(*job, np.pad(outcomes, ((0, 0), (0, 60))), **device)
    np.testing.assert_allclose(found / 0.99**60, weights, rtol=1e-9, atol=1e-25)
    assert gb.probability(*job, [1] + [0] * 63, **device) == 0  # mode 2 always reports
    means, covariances = gb.mean_occupations(*job, **device), gb.correlations(*job, **device)
    np.testing.assert_allclose(means, [*weights @ outcomes, *[0.01] * 60], rtol=1e-9)
    lit = np.cov(outcomes.T, aweights=weights, ddof=0)
    whole = scipy.linalg.block_diag(lit, 0.01 * 0.99 * np.eye(60))
    np.testing.assert_allclose(covariances, whole, rtol=0, atol=1e-12)
