"""A few modes of a large device: their distribution, and the moments of clicks."""

import functools
import math
import subprocess
import sys

import numpy as np
import pytest
from scipy.stats import binom

import gpuboson as gb
from gpuboson._exact import binned, click_moments, few_modes, phase_space

from ..oracles import SPLITTER, device_distribution, fourier, random_overlaps, unitary
from .two_modes import exact_distribution

CLICKS = gb.Detectors(threshold=True)
NOISE = {"brightness": 0.9, "g2": 0.03, "indistinguishability": 0.9, "transmittance": 0.8}
PAIR = [[0], [1]]


def haar(modes, columns):
    return gb.haar_unitary(modes, columns=columns, rng=1)


def one_loop(bins, angle):
    """The last bins come first, since every input reaches them."""
    matrix, (c, s) = np.eye(bins), (math.cos(angle), math.sin(angle))
    for i in range(bins - 1):
        matrix[i : i + 2] = [[c, s], [-s, c]] @ matrix[i : i + 2]
    return matrix[::-1]


def moments_of(distribution):
    """The means and the covariance of an array with an axis for each mode."""
    counts = np.indices(distribution.shape).reshape(distribution.ndim, -1)
    means = counts @ distribution.ravel()
    return means, (counts * distribution.ravel()) @ counts.T - np.outer(means, means)


def clicks_of(distribution):
    """Turns the distribution of the photons in two modes into that of their clicks."""
    return np.add.reduceat(np.add.reduceat(distribution, [0, 1]), [0, 1], axis=1)


class TestCheapJobs:
    def test_an_empty_mode_of_40_photons_in_80_modes(self):
        matrix = haar(80, 40)
        exact = exact_distribution([matrix[0], np.zeros(40)], [1] * 40)[:, 0]
        assert gb.binned_distribution(matrix, 40, [[0]]) == pytest.approx(exact, rel=1e-9, abs=0)
        found = gb.binned_distribution(matrix, 40, [[0]], detectors=CLICKS)
        assert found == pytest.approx([exact[0], 1 - exact[0]], rel=1e-12)

    def test_click_means_and_covariances_of_50_photons_in_100_modes(self):
        matrix, pair = haar(100, 50), [17, 82]
        means, covariance = moments_of(clicks_of(exact_distribution(matrix[pair], [1] * 50)))
        found = gb.mean_occupations(matrix, 50, detectors=CLICKS)
        assert found[pair] == pytest.approx(means, rel=1e-12)
        covariances = gb.correlations(matrix, 50, detectors=CLICKS)
        assert covariances[np.ix_(pair, pair)] == pytest.approx(covariance, rel=0, abs=1e-11)
        assert covariances.diagonal() == pytest.approx(found * (1 - found), rel=1e-12)


@pytest.mark.parametrize(
    ("matrix", "state"),
    [
        pytest.param(haar(30, 30), [1] * 30, id="one photon a mode"),
        pytest.param(fourier(24), [1] * 24, id="Fourier"),
        pytest.param(fourier(16), [2] * 16, id="Fourier, bunched"),
        pytest.param(one_loop(30, 1.2), [1] * 30, id="a loop"),
        pytest.param(np.eye(30), [1] * 30, id="identity"),
        pytest.param(haar(7, 7), [5] * 7, id="five photons a mode"),
        pytest.param(haar(3, 3), [20, 15, 10], id="fifteen photons a mode"),
    ],
)
def test_two_modes_against_integer_arithmetic(matrix, state):
    exact = exact_distribution(matrix[:2], state)
    assert gb.binned_distribution(matrix, state, PAIR) == pytest.approx(exact, rel=0, abs=1e-9)
    found = gb.correlations(matrix, state, detectors=CLICKS)[:2, :2]
    assert found == pytest.approx(moments_of(clicks_of(exact))[1], rel=0, abs=1e-11)


@pytest.fixture(params=["by_state", "by_quadrature"])
def _one_method(request, monkeypatch):
    """Leaves `binned_distribution` only one of the polynomial methods."""
    monkeypatch.setattr(binned, "fock_work_or_infinity", lambda _: math.inf)
    monkeypatch.setattr(binned.DistributionGrid, "work", math.inf)
    (other,) = {"by_state", "by_quadrature"} - {request.param}
    monkeypatch.setattr(few_modes.FewModeDistribution, other, lambda _: None)


@pytest.fixture
def _no_permanents(monkeypatch):
    monkeypatch.setattr(click_moments, "_LEAST_QUADRATURE_PHOTONS", 0)
    monkeypatch.setattr(click_moments.ByPermanents, "work", math.inf)


LEAKY = np.sqrt([[0.9], [0.5], [0.7], [1]]) * unitary(4, 1) @ (0.9 * unitary(4, 2))
SMALL_DEVICES = {
    "noise": (unitary(4, 1), [1, 1, 1, 0], False, NOISE, {"threshold": True}),
    "bunched": (unitary(4, 1), [3, 0, 1, 0], False, NOISE, {"pixels": 2}),
    "distinguishable": (
        unitary(4, 1),
        [2, 1, 0, 0],
        False,
        {"indistinguishability": 0},
        {"pixels": 3},
    ),
    "equal visibilities": (
        unitary(4, 1),
        [1, 1, 0, 1],
        False,
        {"visibilities": np.full((3, 3), 0.8), "indistinguishability": 0.9},
        {"threshold": True},
    ),
    "everything unequal": (
        LEAKY,
        [1, 2, 0, 1],
        True,
        NOISE | {"transmittance": [0.9, 0.4, 1, 0.7]},
        {
            "efficiency": [1, 0.5, 0.8, 1e-7],
            "dark_count": [0.1, 0, 0.02, 0],
            "pixels": [1, None, 3, 1],
        },
    ),
    "heavy loss": (
        unitary(4, 1),
        [1, 1, 1, 0],
        False,
        {"transmittance": 1e-6},
        {"threshold": True},
    ),
}


@functools.cache
def small_device(name):
    """Returns a device's arguments, its keywords, and its distribution as an array."""
    matrix, state, lossy, noise, detectors = SMALL_DEVICES[name]
    exact = np.zeros((10,) * 4)
    for outcome, p in device_distribution(matrix, state, lossy, noise, detectors).items():
        exact[outcome] = p
    keywords = {"lossy": lossy, "noise": gb.Noise(**noise), "detectors": gb.Detectors(**detectors)}
    return (matrix, state), keywords, exact


@pytest.mark.parametrize("name", SMALL_DEVICES)
class TestAgainstTheDefinition:
    @pytest.mark.usefixtures("_one_method")
    def test_three_modes(self, name):
        arguments, keywords, exact = small_device(name)
        found = gb.binned_distribution(*arguments, [[2], [0], [1]], **keywords)
        expected = exact.sum(axis=3).transpose(2, 0, 1)[tuple(map(slice, found.shape))]
        assert found == pytest.approx(expected, rel=0, abs=1e-12)

    @pytest.mark.usefixtures("_no_permanents")
    def test_click_moments(self, name):
        arguments, keywords, exact = small_device(name)
        means, covariance = moments_of(exact)
        assert gb.mean_occupations(*arguments, **keywords) == pytest.approx(means, rel=1e-9, abs=0)
        scales = np.sqrt(covariance.diagonal() + means**2)
        errors = gb.correlations(*arguments, **keywords) - covariance
        assert (abs(errors) <= 1e-9 * np.outer(scales, scales)).all()


class TestLargeDevices:
    def test_three_modes_of_50_photons_have_the_closed_form_moments(self):
        matrix, noise = haar(200, 50), gb.Noise(**NOISE | {"transmittance": 0.5})
        device = {"noise": noise, "detectors": gb.Detectors(np.linspace(0.5, 1, 200), 1e-3)}
        found = gb.binned_distribution(matrix, 50, [[0], [1], [2]], **device)
        means, covariance = moments_of(found)
        assert means == pytest.approx(gb.mean_occupations(matrix, 50, **device)[:3], abs=1e-10)
        assert covariance == pytest.approx(gb.correlations(matrix, 50, **device)[:3, :3], abs=1e-9)

    def test_both_methods_give_the_same_clicks(self):
        """The distribution comes from the density matrix, and the covariances by quadrature."""
        pixels = [1, 4, 1000, None] + [1] * 26
        device = {"noise": gb.Noise(**NOISE), "detectors": gb.Detectors(0.9, 1e-3, pixels=pixels)}
        covariances = gb.correlations(haar(30, 30), 30, **device)
        for pair in [0, 1], [2, 3], [3, 4]:
            found = gb.binned_distribution(haar(30, 30), 30, np.c_[pair], **device)
            assert covariances[np.ix_(pair, pair)] == pytest.approx(moments_of(found)[1], abs=1e-9)

    def test_a_bin_of_two_modes_adds_them(self):
        exact = exact_distribution(haar(60, 30)[:2], [1] * 30)
        expected = np.bincount(sum(np.indices(exact.shape)).ravel(), exact.ravel())[:31]
        found = gb.binned_distribution(haar(60, 30), 30, [[0, 1], []])
        assert found[:, 0] == pytest.approx(expected, rel=1e-9, abs=0)

    def test_heavy_loss_costs_no_digits(self):
        matrix = haar(40, 30)
        thinning = binom.pmf(*np.ogrid[:31, :31], 1e-4)
        expected = thinning @ exact_distribution(matrix[:2], [1] * 30) @ thinning.T
        found = gb.binned_distribution(matrix, 30, PAIR, noise=gb.Noise(transmittance=1e-4))
        assert found[:8, :8] == pytest.approx(expected[:8, :8], rel=1e-9, abs=0)

    def test_bright_modes_that_defeat_the_density_matrix(self):
        """Two bunched inputs meet at a splitter, and 30 single photons add a little."""
        matrix = np.linalg.qr(np.eye(32) + 0.03 * unitary(32, 1))[0]
        matrix[:2] = SPLITTER @ matrix[:2]
        state = [30, 30] + [1] * 30
        found = gb.binned_distribution(matrix, state, [[0]])
        exact = exact_distribution([matrix[0], np.zeros(32)], state)[:, 0]
        assert found == pytest.approx(exact, rel=0, abs=1e-12)

    def test_a_stack(self):
        stack = np.array([haar(30, 30), np.eye(30), one_loop(30, 0.7)])
        for call in (
            lambda matrix: gb.binned_distribution(matrix, 30, PAIR),
            lambda matrix: gb.mean_occupations(matrix, 30, detectors=CLICKS),
            lambda matrix: gb.correlations(matrix, 30, detectors=CLICKS),
        ):
            assert call(stack) == pytest.approx(np.array(list(map(call, stack))), abs=1e-11)

    @pytest.mark.filterwarnings("ignore:.*more columns")
    def test_the_table_of_two_rows(self):
        rows = haar(60, 30)[:2]
        exact = exact_distribution(rows, [1] * 30)
        table = gb.outcome_table(rows, 30, lossy=True)
        assert table.probabilities == pytest.approx(exact[tuple(table.outcomes.T)], abs=1e-14)
        kept = gb.outcome_table(rows, 30, lossy=True, postselect=gb.PostSelect(heralds={0: 2}))
        assert kept.acceptance == pytest.approx(exact[2].sum(), rel=1e-9)
        expected = exact[tuple(kept.outcomes.T)] / exact[2].sum()
        assert kept.probabilities == pytest.approx(expected, abs=1e-12)

    @pytest.mark.filterwarnings("ignore:.*more columns")
    def test_single_outcomes_of_two_rows(self):
        stack, outcomes = [haar(60, 36)[:2], haar(60, 36)[2:4]], [[0, 0], [2, 1], [0, 9]]
        exact = exact_distribution(stack[1], [1] * 36)[tuple(np.transpose(outcomes))]
        assert gb.probability(stack, 36, outcomes, lossy=True)[1] == pytest.approx(exact, rel=1e-9)
        assert gb.probability(stack[1], 36, [2, 1], lossy=True) == pytest.approx(exact[1], rel=1e-9)

    @pytest.mark.filterwarnings("ignore:.*more columns")
    def test_two_rows_alone_give_what_the_whole_matrix_gives(self):
        matrix, noise = haar(100, 40), gb.Noise(**NOISE)
        found = gb.binned_distribution(matrix[:2], 40, PAIR, lossy=True, noise=noise)
        assert found == pytest.approx(
            gb.binned_distribution(matrix, 40, PAIR, noise=noise), abs=1e-9
        )

    def test_the_commands_take_more_photons_than_a_shot_could(self):
        def table(*command):
            flags = ["--haar=200", "--haar-seed=1", "-n100", "--threshold", "--g2=0.01"]
            text = subprocess.check_output([sys.executable, "-m", "gpuboson", *command, *flags])
            return np.loadtxt(text.splitlines(), delimiter=",", skiprows=1)

        click = table("binned", "--bins", "7")[1, 1]
        assert click == pytest.approx(table("moments")[7, 1], rel=1e-9)

    def test_the_dim_end_of_a_long_loop(self):
        matrix = one_loop(200, 0.1)[::-1, :30]
        photons = gb.mean_occupations(matrix, 30)
        assert photons.min() < 1e-300
        found = gb.mean_occupations(matrix, 30, detectors=CLICKS)
        assert found[40:] == pytest.approx(photons[40:], rel=1e-9, abs=1e-160)

    def test_modes_that_no_photon_reaches(self):
        matrix = np.vstack([np.zeros((2, 40)), haar(40, 40)])
        assert gb.binned_distribution(matrix, 40, PAIR, noise=gb.Noise(**NOISE))[0, 0] == 1
        assert not gb.correlations(matrix, 40, detectors=CLICKS)[:2].any()


class TestRefusals:
    @pytest.mark.parametrize(
        "call",
        [
            lambda **device: gb.binned_distribution(haar(80, 40), 40, [[0]], **device),
            lambda **device: gb.correlations(haar(80, 40), 40, detectors=CLICKS, **device),
        ],
    )
    def test_unequal_overlaps_are_told_what_is_cheap(self, call):
        with pytest.raises(gb.InputError, match="polynomial time with one indistinguishability"):
            call(noise=gb.Noise(overlaps=random_overlaps(40, 1)))

    def test_equal_overlaps_between_bunched_inputs_have_no_low_rank(self):
        noise = gb.Noise(visibilities=0.9 + 0.1 * np.eye(30))
        with pytest.raises(gb.InputError, match="one indistinguishability"):
            gb.binned_distribution(haar(80, 30), [2] * 30, [[0]], noise=noise)

    def test_many_modes_are_told_what_is_cheap(self):
        with pytest.raises(gb.InputError, match="three modes in all"):
            gb.binned_distribution(haar(100, 50), 50, [range(5)])

    @pytest.mark.filterwarnings("ignore:.*more columns")
    def test_a_selection_of_two_rows_that_keeps_only_rounding_noise(self):
        """Two photons meet at a splitter, and the other 28 are nearly always lost."""
        rows = np.hstack([SPLITTER * math.sqrt(1 - 1e-12), 1e-9 * haar(60, 28)[:2]])
        with pytest.raises(gb.InputError, match="too rare"):
            gb.distribution(rows, 30, lossy=True, postselect=gb.PostSelect(heralds={0: 1, 1: 1}))

    def test_a_distribution_whose_errors_are_too_large(self, monkeypatch):
        monkeypatch.setattr(few_modes, "ACCURACY", 1e-18)
        with pytest.raises(gb.InputError, match="cancel too far"):
            gb.binned_distribution(haar(80, 40), 40, [[0]])

    def test_moments_whose_errors_are_too_large(self, monkeypatch):
        monkeypatch.setattr(phase_space, "_ROUNDING", 1e-9)
        with pytest.raises(gb.InputError, match="cancel too far"):
            gb.mean_occupations(haar(80, 40), 40, detectors=CLICKS)


@pytest.mark.filterwarnings("ignore:the matrix has more columns")
def test_two_rows_of_a_fourier_matrix_take_the_quadrature():
    """The density matrix of so symmetric a device loses its digits, and a permanent takes weeks."""
    rows = fourier(48)[:2]
    expected = gb.binned_distribution(fourier(48), 48, [[0], [1]])[1, 1]
    assert gb.probability(rows, 48, [1, 1], lossy=True) == pytest.approx(expected, rel=1e-9)
    assert gb.distribution(rows, 48, lossy=True)[1, 1] == pytest.approx(expected, rel=1e-9)


@pytest.mark.filterwarnings("ignore:the matrix has more columns")
def test_each_outcome_of_a_few_rows_takes_a_method_that_suits_it(monkeypatch):
    monkeypatch.setattr(few_modes, "_QUICK_WORK", 0)  # so that as much as is allowed is dropped
    rows = haar(100, 50)[:2]
    found = gb.probability(rows, 50, [[1, 1], [4, 4], [50, 0]], lossy=True)
    monkeypatch.undo()
    table = gb.binned_distribution(haar(100, 50), 50, [[0], [1]])
    all_in_one = math.factorial(50) * np.prod(abs(rows[0]) ** 2)
    np.testing.assert_allclose(found, [table[1, 1], table[4, 4], all_in_one], rtol=1e-9)
