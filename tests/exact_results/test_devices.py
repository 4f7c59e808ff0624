"""Exact results for imperfect devices, against sums from the definition."""

import collections
import math

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._exact import binned, few_detectors, pattern, reports
from gpuboson._exact.generating import GeneratingFunction

from .. import devices
from ..devices import DEVICES, OVERLAPS, THREE, U
from ..oracles import (
    assert_same_distribution,
    cached,
    device_distribution,
    fourier,
    perceval_distribution,
    selected,
    unitary,
)

CLICKS = gb.Detectors(threshold=True)


@pytest.fixture(params=["as planned", "by permanents"])
def _with_and_without_full_distribution(request, monkeypatch):
    """Small devices use the full distribution, so this also forces the methods of large ones."""
    if request.param == "by permanents":
        for module in binned, few_detectors, reports:
            monkeypatch.setattr(module, "fock_work_or_infinity", lambda _: math.inf)


@pytest.mark.usefixtures("_with_and_without_full_distribution")
@pytest.mark.parametrize("name", DEVICES)
class TestEachDevice:
    def test_distribution(self, name):
        matrix, state, keywords = devices.arguments(name)
        assert_same_distribution(
            gb.distribution(matrix, state, **keywords), devices.exact_distribution(name), 1e-11
        )

    def test_probability(self, name):
        matrix, state, keywords = devices.arguments(name)
        outcomes = [*devices.exact_distribution(name), (9, 0, 0, 0)]
        found = gb.probability(matrix, state, outcomes, **keywords)
        assert found == pytest.approx(
            [*devices.exact_distribution(name).values(), 0], rel=1e-9, abs=1e-15
        )

    def test_probability_among_kept_shots(self, name):
        matrix, state, keywords = devices.arguments(name)
        rules = {"detected": (2, 4), "heralds": {1: 1}}
        expected, _ = devices.kept_distribution(name, **rules)
        outcomes = [*expected, (3, 0, 0, 0)]
        found = gb.probability(
            matrix, state, outcomes, **keywords, postselect=gb.PostSelect(**rules)
        )
        assert found == pytest.approx([*expected.values(), 0], rel=1e-9, abs=1e-15)

    @pytest.mark.parametrize("bins", [[[0, 3], [2, 1]], [[2], [0]], [[1, 2, 3]]])
    def test_binned_distribution(self, name, bins):
        matrix, state, keywords = devices.arguments(name)
        expected = collections.Counter()
        for outcome, p in devices.exact_distribution(name).items():
            expected[tuple(sum(outcome[i] for i in modes) for modes in bins)] += p
        found = gb.binned_distribution(matrix, state, bins, **keywords)
        assert_same_distribution(dict(np.ndenumerate(found)), expected, 1e-11)

    def test_moments(self, name):
        matrix, state, keywords = devices.arguments(name)
        outcomes, weights = (
            np.array(list(devices.exact_distribution(name))),
            list(devices.exact_distribution(name).values()),
        )
        means = np.average(outcomes, axis=0, weights=weights)
        covariance = np.cov(outcomes.T, aweights=np.clip(weights, 0, 1), bias=True)
        assert gb.mean_occupations(matrix, state, **keywords) == pytest.approx(means, abs=1e-11)
        assert gb.correlations(matrix, state, **keywords) == pytest.approx(covariance, abs=1e-11)


@pytest.mark.parametrize("separate", [0, 1])
@pytest.mark.parametrize("name", ["pixels", "unequal detectors", "dark clicks", "everything"])
def test_the_refined_sums_for_patterns_that_cancel(name, separate, monkeypatch):
    """Forces each pattern's sum into two parts, with `separate` modes on their own circles."""

    def is_accurate(self, _):
        first = self._sums[0]
        in_parts = len(self._sums) == 2 and len(first.separate) == separate
        return in_parts or (len(self._sums) == 1 and not first.has_merging_rule)

    monkeypatch.setattr(pattern.PatternProbability, "_is_accurate", is_accurate)
    monkeypatch.setattr(reports, "fock_work_or_infinity", lambda _: math.inf)
    matrix, state, keywords = devices.arguments(name)
    found = gb.probability(matrix, state, list(devices.exact_distribution(name)), **keywords)
    assert found == pytest.approx(
        list(devices.exact_distribution(name).values()), rel=1e-9, abs=1e-15
    )


class TestPhotonsThatBunch:
    """Their terms cancel up to a hundred times further than those of distinguishable photons."""

    CLICKED = np.bincount([0, 3, 4, 9, 17, 22, 23, 31, 40, 42, 51, 57], minlength=60)

    @classmethod
    def probability(cls, matrix, visibility=1):
        noise = gb.Noise(transmittance=0.5, visibilities=np.full((13, 13), visibility))
        return gb.probability(matrix, 13, cls.CLICKED, noise=noise, detectors=CLICKS)

    @staticmethod
    @cached
    def unpatched_probability(matrix):
        """The same, computed once for all tests. Call it before patching anything."""
        return TestPhotonsThatBunch.probability(matrix)

    @pytest.mark.parametrize("matrix", [unitary(60, 1), fourier(60)], ids=["Haar", "Fourier"])
    def test_twelve_clicks_are_the_sum_over_the_arrivals_that_give_them(self, matrix):
        arrivals = [self.CLICKED, *(self.CLICKED + np.eye(60, dtype=int)[self.CLICKED > 0])]
        expected = gb.probability(matrix * np.sqrt(0.5), 13, arrivals, lossy=True).sum()
        scale = max(expected, self.probability(matrix, visibility=0))
        assert abs(self.unpatched_probability(matrix) - expected) < 1e-9 * scale

    def test_a_sum_that_was_wrongly_predicted_to_be_accurate_is_replaced(self, monkeypatch):
        expected = self.unpatched_probability(unitary(60, 1))
        monkeypatch.setattr(pattern.PatternProbability, "_is_accurate", lambda *_: True)
        assert self.probability(unitary(60, 1)) == expected

    def test_a_refusal_comes_before_the_work(self, monkeypatch):
        points, values = [], GeneratingFunction.values
        monkeypatch.setattr(
            GeneratingFunction, "values", lambda f, z, *a: points.extend(z[0]) or values(f, z, *a)
        )
        monkeypatch.setattr(pattern, "MOST_WORK", 5e8)  # enough for one sum, but not for two
        with pytest.raises(gb.InputError, match="12 photons of 13 sources would cancel"):
            self.probability(unitary(60, 1))
        assert 0 < len(points) < 500  # the whole sum has 8,192


def test_the_error_of_a_bunched_outcome_is_judged_against_its_own_probability():
    """The outcome is about 300 times likelier than for distinguishable photons.

    Its rounding error is larger too, and would be too large relative to the classical probability.
    """
    matrix = fourier(60).conj()
    outcome = gb.sample(matrix, 12, shots=2, rng=1).occupations[1]
    found = gb.probability(matrix, 12, outcome, noise=gb.Noise(visibilities=np.ones((12, 12))))
    assert found == pytest.approx(gb.probability(matrix, 12, outcome), rel=1e-9, abs=0)
    assert found > 100 * gb.probability(matrix, 12, outcome, noise=gb.Noise(indistinguishability=0))


def test_the_full_distribution_is_used_where_a_pattern_would_cancel(monkeypatch):
    monkeypatch.setattr(pattern, "ACCURACY", 1e-30)
    monkeypatch.setattr(reports, "fock_work_or_infinity", lambda _: reports.MOST_WORK)
    matrix, state, keywords = devices.arguments("everything")
    expected = devices.exact_distribution("everything")[1, 0, 2, 1]
    assert gb.probability(matrix, state, [1, 0, 2, 1], **keywords) == pytest.approx(expected, 1e-9)


def test_the_phases_of_overlaps_matter():
    distributions = [
        gb.distribution(U, THREE, noise=gb.Noise(overlaps=overlaps))
        for overlaps in (OVERLAPS, OVERLAPS.conj(), abs(OVERLAPS))
    ]
    for other in distributions[1:]:
        assert max(abs(other[outcome] - p) for outcome, p in distributions[0].items()) > 1e-3


def test_visibility_is_the_depth_of_the_hong_ou_mandel_dip():
    splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    noise = gb.Noise(visibilities=[[np.nan, 0.83], [0.83, np.nan]])
    assert gb.probability(splitter, 2, [1, 1], noise=noise) == pytest.approx((1 - 0.83) / 2)


def test_equal_visibilities_agree_with_indistinguishability_and_with_perceval():
    matrix, state, source = unitary(5, 2), [1, 1, 0, 1, 1], {"brightness": 0.8, "g2": 0.05}
    found = gb.distribution(
        matrix, state, noise=gb.Noise(**source, visibilities=np.full((4, 4), 0.7))
    )
    single = gb.Noise(**source, indistinguishability=0.7)
    assert_same_distribution(found, gb.distribution(matrix, state, noise=single))
    assert_same_distribution(
        found, perceval_distribution(matrix, state, {**source, "indistinguishability": 0.7})
    )


@pytest.mark.usefixtures("_with_and_without_full_distribution")
@pytest.mark.parametrize("transmittance", [1e-3, 1e-9, 1e-40])
def test_heavy_loss_keeps_the_digits_of_every_pattern(transmittance):
    noise = {"transmittance": transmittance, "g2": 0.02, "overlaps": OVERLAPS}
    expected = device_distribution(U, THREE, noise=noise, detectors={"threshold": True})
    keywords = {"noise": gb.Noise(**noise), "detectors": CLICKS}
    found = gb.probability(U, THREE, list(expected), **keywords)
    assert found == pytest.approx(list(expected.values()), rel=1e-9, abs=0)
    kept = gb.distribution(U, THREE, **keywords, postselect=gb.PostSelect(detected=3))
    assert_same_distribution(kept, selected(expected, detected=3)[0], 1e-9)


def test_as_many_clicks_as_photons_are_one_permanent_of_the_lossless_device():
    matrix, clicked = unitary(60, 1), np.bincount(7 * np.arange(8), minlength=60)
    noise = gb.Noise(transmittance=1e-3, visibilities=np.ones((8, 8)))
    found = gb.probability(matrix, 8, clicked, noise=noise, detectors=CLICKS)
    assert found == pytest.approx(1e-24 * gb.probability(matrix, 8, clicked), rel=1e-9, abs=0)


def test_the_bins_of_a_large_device_agree_with_its_correlations():
    matrix, halves = unitary(60, 1), np.arange(50).reshape(2, 25)
    noise = gb.Noise(0.9, 0.01, 0.9, 0.5)
    binned = gb.binned_distribution(matrix, 10, halves, noise=noise)
    totals = np.indices(binned.shape).reshape(2, -1)
    covariance = np.cov(totals, aweights=binned.ravel(), bias=True)[0, 1]
    assert binned.sum() == pytest.approx(1, abs=1e-11)
    expected = gb.correlations(matrix, 10, noise=noise)[np.ix_(*halves)].sum()
    assert covariance == pytest.approx(expected, abs=1e-9)


def test_expensive_jobs_are_refused_before_any_work():
    matrix, noise = unitary(60, 1), gb.Noise(0.9, 0.01, 0.9, 0.5)
    with pytest.raises(gb.InputError, match="would take about"):
        gb.probability(matrix, 30, [1] * 25 + [0] * 35, noise=noise, detectors=CLICKS)
    with pytest.raises(gb.InputError, match="fewer bins"):
        gb.binned_distribution(matrix, 30, np.arange(60).reshape(6, 10), noise=noise)
    with pytest.raises(gb.InputError, match="fewer modes"):
        gb.binned_distribution(matrix, 12, [range(60)], detectors=CLICKS)


@pytest.mark.parametrize(
    ("bins", "message"),
    [([0, 1], "lists of modes"), ([[0], [4]], "mode 4"), ([[0, 1], [1]], "twice"), (3, "lists")],
)
def test_bad_bins_are_refused(bins, message):
    with pytest.raises(gb.InputError, match=message):
        gb.binned_distribution(U, THREE, bins)
