"""Validation of devices with overlaps, photon numbers, pixels and ``detected``."""

import collections
from dataclasses import replace

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._base.stream import Draws, Stream
from gpuboson._model.emitted import Emitted
from gpuboson._model.experiment_checks import check_experiment
from gpuboson._model.settings import Settings
from gpuboson._validation import hypotheses
from gpuboson._validation.events import has_closed_form, transfer_matrix
from gpuboson._validation.moments import exact_rates

from ..checker import assert_follows
from ..oracles import device_distribution, outcomes, unitary

U = unitary(12, 1)
VISIBILITIES = 0.95 * np.exp(-0.02 * np.subtract.outer(range(5), range(5)) ** 2)
DEVICES = {
    "overlaps": {"noise": gb.Noise(visibilities=VISIBILITIES)},
    "heralded pairs": {
        "noise": gb.Noise(transmittance=0.1, photon_numbers=gb.sources.spdc(0.15)),
        "detectors": gb.Detectors(threshold=True),
        "postselect": gb.PostSelect(detected=5),
    },
    "unequal photon numbers": {
        "noise": gb.Noise(photon_numbers=[[0.2, 0.7, 0.1]] * 3 + [[0, 0, 1], [0.5, 0.5]])
    },
    "pixels": {"detectors": gb.Detectors(pixels=2)},
    "coincidences": {
        "noise": gb.Noise(transmittance=0.01, visibilities=VISIBILITIES),
        "detectors": gb.Detectors(pixels=3),
        "postselect": gb.PostSelect(detected=(4, None)),
    },
}


@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.usefixtures("_shared_references")
def test_a_device_passes_and_its_distinguishable_twin_fails(name):
    keywords = DEVICES[name]
    noise = keywords.get("noise", gb.Noise())
    twin = {**keywords, "noise": replace(noise, indistinguishability=0, visibilities=None)}
    for actual, consistent in (keywords, True), (twin, False):
        events = gb.sample(U, 5, shots=3000, rng=1, **actual).occupations
        assert gb.validate(U, 5, events, rng=1, **keywords).consistent == consistent


def test_the_uniform_rival_has_at_most_one_photon_for_each_pixel():
    pixels = np.array([2, 1, np.inf, 3])
    modes = hypotheses._within_pixels(Draws.first_attempts(Stream(1, 1), range(5000)), 4, pixels)
    allowed = [outcome for outcome in outcomes(4, 4) if (outcome <= pixels).all()]
    counts = collections.Counter(tuple(np.bincount(row, minlength=4).tolist()) for row in modes)
    assert_follows(counts, dict.fromkeys(allowed, 1 / len(allowed)))


@pytest.mark.parametrize("source", [gb.sources.thermal, gb.sources.coherent, gb.sources.spdc])
def test_classical_sources_pass_with_a_note(source):
    noise = gb.Noise(photon_numbers=source(0.4))
    report = gb.validate(U, 4, gb.sample(U, 4, shots=500, rng=1, noise=noise), noise=noise, rng=1)
    assert report.consistent
    assert any("is classical" in note for note in report.notes) == (source is not gb.sources.spdc)


def test_double_pairs_are_told_from_a_distinguishable_second_photon():
    pairs = gb.Noise(photon_numbers=[0, 0.8, 0.2])
    stand_in = gb.Noise(g2=2 * 0.2 / 1.2**2)  # the same numbers of photons
    events = gb.sample(U, 3, shots=10_000, rng=1, noise=pairs)
    assert gb.validate(U, 3, events, noise=pairs, rng=1, budget=3).consistent
    assert not gb.validate(U, 3, events, noise=stand_in, rng=1, budget=3).consistent


def test_a_fit_finds_the_visibility_of_heralded_sources():
    keywords = DEVICES["heralded pairs"]
    actual = {**keywords, "noise": replace(keywords["noise"], indistinguishability=0.85)}
    events = gb.sample(U, 5, shots=20_000, rng=1, **actual)
    report = gb.validate(U, 5, events, rng=1, fit=True, budget=4, matrix_error=0, **keywords)
    assert report.consistent
    assert 0.75 < report.indistinguishability.low < 0.85 < report.indistinguishability.high < 0.95
    assert report.fitted["noise"].photon_numbers == keywords["noise"].photon_numbers


def test_the_closed_form_holds_for_any_photon_numbers():
    lists = [[0.2, 0.5, 0.3], [0, 0, 1], [0.5, 0.4, 0, 0.1]]
    noise = {"indistinguishability": 0.6, "transmittance": [0.9, 0.5, 1], "photon_numbers": lists}
    job = unitary(3, 1), [2, 1, 0]
    experiment = check_experiment(*job, Settings(noise=gb.Noise(**noise)))
    assert has_closed_form(experiment)
    rates = exact_rates(transfer_matrix(experiment), Emitted.of(experiment), 0.6)
    expected = device_distribution(*job, noise=noise)
    counts, weights = np.array(list(expected)), list(expected.values())
    assert rates.singles == pytest.approx(weights @ counts)
    assert rates.covariance == pytest.approx(np.cov(counts.T, aweights=weights, ddof=0))
