"""Sums that can cancel keep the promised accuracy, fall back on sums that do, or are refused."""

import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import gpuboson as gb
from gpuboson._exact import binned, few_modes, fock_expansion, grid, outcome_table, partial_outcomes
from gpuboson._exact.accuracy import CheckedLogs
from gpuboson._exact.pattern_sum import PatternSum
from gpuboson._sums import subsets

from ..exact import probability_with_input_loss
from ..oracles import (
    SPLITTER,
    device_distribution,
    fourier,
    random_overlaps,
    splitter_distribution,
    unitary,
)
from ..released.jobs import mesh

TEN_SPLITTERS = scipy.linalg.block_diag(*[SPLITTER] * 10)
MATRICES = {
    "block": scipy.linalg.block_diag(*[unitary(size, size) for size in (2, 3, 1, 4)]),
    "splitters": TEN_SPLITTERS[:12, :12],
    "banded": mesh(12, 3),
    "dense": unitary(7, 1),
    "Fourier": fourier(6),
}
METHODS = ["_sum_over_survivors", "_paired_sum", "_by_permanents", "_sum_over_lost_outcomes"]


def try_first(patch, name, only=False):
    """Makes the named method for outcomes with loss the first, or the `only`, that is tried."""
    methods = partial_outcomes._methods

    def reordered(*arguments):
        found = sorted(methods(*arguments), key=lambda method: method.run.func.__name__ != name)
        return found[:1] if only else found

    patch.setattr(partial_outcomes, "_methods", reordered)
    patch.setattr(partial_outcomes, "suits_table", lambda _: False)


@st.composite
def lossy_jobs(draw, matrix, most_photons):
    """Draws an input, transmittances from 1e-12 to 1, and an outcome that is usually possible."""
    m = len(matrix)
    state = draw(st.lists(st.sampled_from([1, 1, 1, 1, 0, 2]), min_size=m, max_size=m))
    assume(sum(state) > 1)
    transmittance = st.floats(-12, 0).map(lambda power: 10**power) | st.sampled_from(
        [0.5, 1, 1 - 1e-12]
    )
    transmittances = draw(st.lists(transmittance, min_size=m, max_size=m))
    photons = draw(st.permutations(np.repeat(np.arange(m), state).tolist()))
    survivors = photons[: most_photons - draw(st.integers(0, most_photons - 1))]
    reached = (np.flatnonzero(matrix[:, j]).tolist() for j in survivors)
    modes = [draw(st.sampled_from(choices)) for choices in reached]
    modes += draw(st.lists(st.integers(0, m - 1), max_size=1))
    return state, transmittances, np.bincount(modes, minlength=m).tolist()


@pytest.mark.parametrize(
    ("name", "most_photons"),
    [("block", 3), ("banded", 2), ("dense", 3)]
    + [pytest.param(name, 5, marks=pytest.mark.slow) for name in MATRICES],
)
@settings(max_examples=25)
@given(data=st.data())
def test_probability_agrees_with_exact_arithmetic(name, most_photons, data):
    matrix = MATRICES[name]
    job = state, transmittances, outcome = data.draw(lossy_jobs(matrix, most_photons))
    exact = probability_with_input_loss(matrix, *job)
    scale = max(exact, probability_with_input_loss(matrix, *job, identical=False))
    noise = gb.Noise(transmittance=transmittances)
    for method in [None, *METHODS[:3]]:
        with pytest.MonkeyPatch.context() as patch:
            if method:
                try_first(patch, method)
            found = gb.probability(matrix, state, outcome, noise=noise)
        assert abs(Fraction(float(found)) - exact) <= scale / 10**9, method


@pytest.mark.parametrize("weak", [1e-3, 1e-6, 1e-8, 1e-12, 1e-60])
@pytest.mark.parametrize("lossy", [False, True])
def test_weak_sources_beside_bright_ones(weak, lossy):
    transmittance = np.array([weak] * 4 + [0.5] * 16)
    matrix = TEN_SPLITTERS * np.sqrt(transmittance) if lossy else TEN_SPLITTERS
    keywords = {"lossy": True} if lossy else {"noise": gb.Noise(transmittance=transmittance)}
    found = gb.probability(matrix, 20, [2, 0, 2, 0, 1, 0, 1, 0, 1] + [0] * 11, **keywords)
    assert found == pytest.approx((weak**2 / 2) ** 2 / 4**8, rel=1e-9, abs=0)


@pytest.mark.parametrize("method", METHODS[:3])
def test_more_photons_than_enter_a_block_have_probability_0(method, monkeypatch):
    try_first(monkeypatch, method)
    outcome = [2, 1, 1, 0, 1] + [0] * 15
    assert gb.probability(TEN_SPLITTERS, 20, outcome, noise=gb.Noise(transmittance=0.5)) == 0
    assert gb.marginal_probability(TEN_SPLITTERS, 20, [0, 0, 1, 2, 4]) == 0


@pytest.mark.parametrize("method", METHODS[2:])
@pytest.mark.parametrize("name", ["block", "banded", "dense", "Fourier"])
def test_efficiencies_that_span_twelve_orders_of_magnitude(name, method, monkeypatch):
    try_first(monkeypatch, method)
    matrix = MATRICES[name][:, :4]
    efficiencies = 10.0 ** -(np.arange(len(matrix)) * 5 % 13)
    device = {
        "noise": gb.Noise(transmittance=[1e-9, 1, 0.5, 1e-3]),
        "detectors": gb.Detectors(efficiencies),
    }
    # The full distribution is the reference: it can cancel only within an amplitude.
    identical = gb.distribution(matrix, [1, 2, 1, 1], **device)
    distinguishable = {**device, "noise": gb.Noise(1, 0, 0, device["noise"].transmittance)}
    classical = gb.distribution(matrix, [1, 2, 1, 1], **distinguishable)
    outcomes = list(classical)[::5]
    found = gb.probability(matrix, [1, 2, 1, 1], outcomes, **device)
    for outcome, p in zip(outcomes, found, strict=True):
        expected = identical.get(outcome, 0)
        assert abs(p - expected) <= 1e-9 * max(expected, classical[outcome])


class TestASumThatCancels:
    """Without its balancing, the paired sum of weak and bright sources loses every digit."""

    OUTCOME = (2, 0, 1, 0, 1) + (0,) * 15

    @pytest.fixture(autouse=True)
    def _unbalanced(self, monkeypatch):
        gains = np.array([[1e-11, 1, 1, 1]])  # they undo the scaling of the weak row
        monkeypatch.setattr(subsets, "sinkhorn", lambda *_: (gains,))

    def probability(self):
        noise = gb.Noise(transmittance=[1e-11] * 2 + [0.5] * 18)
        return gb.probability(TEN_SPLITTERS, 20, self.OUTCOME, noise=noise)

    def test_falls_back_on_another_method(self, monkeypatch):
        try_first(monkeypatch, "_paired_sum")
        assert self.probability() == pytest.approx(1e-22 / 2 / 4**9, rel=1e-9, abs=0)

    def test_is_refused_if_no_other_method_is_left(self, monkeypatch):
        try_first(monkeypatch, "_paired_sum", only=True)
        with pytest.raises(gb.InputError, match="4 of 20 photons would cancel too far"):
            self.probability()


def test_an_inaccurate_permanent_falls_back_on_another_method_in_scattershot(monkeypatch):
    matrix, noise = unitary(6, 1), gb.Noise(transmittance=0.6)
    shots = gb.sample(matrix, gb.Scattershot(4), shots=12, rng=1, noise=noise)
    expected = [
        float(
            probability_with_input_loss(
                matrix, np.bincount(inputs, minlength=6), [0.6] * 6, outcome
            )
        )
        for inputs, outcome in zip(shots.inputs, shots, strict=True)
    ]
    exact = partial_outcomes.chosen_permanents

    def with_errors(*arguments):
        values = exact(*arguments)
        return values._replace(mantissas=values.mantissas + 1e-6 * abs(values.mantissas))

    monkeypatch.setattr(partial_outcomes, "chosen_permanents", with_errors)
    found = gb.probability(matrix, gb.Scattershot(4), shots, noise=noise)
    assert found == pytest.approx(expected, rel=1e-9, abs=0)


def test_a_negative_total_counts_as_an_error():
    found = CheckedLogs.of(np.array([-1e-3, -1e-20, np.nan, 1]), np.full(4, 1e-16), np.zeros(4))
    assert found.are_accurate(0).tolist() == [False, True, False, True]


def test_a_pattern_with_a_negative_total_is_refused(monkeypatch):
    monkeypatch.setattr(PatternSum, "total", lambda *_: (-1e-3, 1e-16))
    with pytest.raises(gb.InputError, match="cancel too far"):
        gb.probability(unitary(60, 1), 8, {0: 1, 1: 1}, noise=gb.Noise(1, 0, 0.9, 0.5))


def test_an_expansion_with_a_negative_total_is_refused(monkeypatch):
    expand = fock_expansion._expand
    monkeypatch.setattr(fock_expansion, "_expand", lambda *arguments: expand(*arguments) - 1e-6)
    with pytest.raises(gb.InputError, match="cancel too far"):
        gb.distribution(unitary(4, 1), 3, noise=gb.Noise(overlaps=random_overlaps(3, 1)))


class TestTheGrid:
    BINS = ([0, 1, 2], [3, 4, 5])
    DEVICE = (unitary(6, 1), [1, 1, 1, 1, 0, 0])

    def test_retries_with_more_effort_where_pixel_sums_cancel(self, monkeypatch):
        noise, detectors = {"transmittance": 1e-3}, {"pixels": 4}
        expected = np.zeros((5, 5))
        for outcome, p in device_distribution(
            *self.DEVICE, noise=noise, detectors=detectors
        ).items():
            expected[sum(outcome[:3]), sum(outcome[3:])] += p
        # With so few modes, the first grid would meet the usual accuracy.
        monkeypatch.setattr(grid, "ACCURACY", 1e-12)
        tried, original = [], grid.DistributionGrid._arrival_distribution
        monkeypatch.setattr(
            grid.DistributionGrid,
            "_arrival_distribution",
            lambda *arguments: tried.append(1) or original(*arguments),
        )
        monkeypatch.setattr(binned, "fock_work_or_infinity", lambda _: math.inf)
        monkeypatch.setattr(few_modes, "MOST_MODES", 0)
        found = gb.binned_distribution(
            *self.DEVICE, self.BINS, noise=gb.Noise(**noise), detectors=gb.Detectors(**detectors)
        )
        assert found == pytest.approx(expected, rel=1e-9, abs=0)
        assert len(tried) > 1

    def test_is_refused_if_it_has_negative_entries(self, monkeypatch):
        exact = grid.DistributionGrid._coefficients

        def with_errors(*arguments):
            coefficients, *rest = exact(*arguments)
            return coefficients - 1e-7, *rest

        monkeypatch.setattr(grid.DistributionGrid, "_coefficients", with_errors)
        monkeypatch.setattr(binned, "fock_work_or_infinity", lambda _: math.inf)
        with pytest.raises(gb.InputError, match="cancel too far"):
            gb.binned_distribution(SPLITTER, [1, 1], [[0], [1]])


@pytest.mark.parametrize("photons", [40, 150, pytest.param(256, marks=pytest.mark.slow)])
def test_bunched_outcomes_that_interference_forbids(photons):
    """Bunching makes the neighbouring outcomes likely, and the rounding noise grows with them."""
    identical, n = splitter_distribution(photons, photons), 2 * photons
    outcomes = [(2, n - 2), (3, n - 3), (23, n - 23)]
    for outcome, p in zip(outcomes, gb.probability(SPLITTER, [photons] * 2, outcomes), strict=True):
        classical = math.comb(n, outcome[0]) / 2**n
        assert abs(p - identical[outcome]) <= 1e-9 * max(identical[outcome], classical)


def test_the_collision_bound_of_a_device_that_hardly_mixes():
    assert gb.collision_bound([[1, 1e-10], [-1e-10, 1]]) == pytest.approx(4e-20, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    "device",
    [
        {"noise": gb.Noise(indistinguishability=0.999)},
        {"noise": gb.Noise(visibilities=np.full((3, 3), 0.999))},
        {"noise": gb.Noise(transmittance=0.9, g2=0.01)},
        {"detectors": gb.Detectors(0.9, 0.01)},
        {"postselect": gb.PostSelect(heralds={1: 1})},
        {"detectors": gb.Detectors(threshold=True)},
    ],
)
@pytest.mark.parametrize("by_grid", [False, True])
def test_every_device_lists_its_outcomes_in_one_order(device, by_grid, monkeypatch):
    monkeypatch.setattr(outcome_table, "prefers_bins", lambda *_: by_grid)
    ideal, outcomes = (
        list(gb.distribution(unitary(4, 1), 3, **keywords)) for keywords in ({}, device)
    )
    shared = [outcome for outcome in ideal if outcome in outcomes]
    assert [outcome for outcome in outcomes if sum(outcome) == 3] == shared != []
    assert outcomes == sorted(
        outcomes, key=lambda outcome: (sum(outcome), outcome[::-1]), reverse=True
    )
