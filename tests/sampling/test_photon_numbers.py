"""Shots from sources of several identical photons, against the definition and against laws."""

import collections
import itertools
import math

import numpy as np
import pytest
from scipy import linalg, stats

import gpuboson as gb
from gpuboson._base import native
from gpuboson._model import detection, sources, stack
from gpuboson._sampling import job
from gpuboson._sums import sweep_cost

from .. import devices
from ..checker import assert_follows
from ..devices import PHOTON_NUMBER_DEVICES, UNEQUAL, U
from ..oracles import device_distribution, selected, unitary
from ..released.jobs import mesh
from ..stacks import assert_matches_single_calls, leaky, unitaries
from .test_devices import assert_rate
from .test_lossy_limits import assert_mean

SPDC = gb.sources.spdc(math.atanh(0.02**0.5))
CLICKS = gb.Detectors(threshold=True)
ALGORITHMS = ["b", "progressive"]
RULES = [
    {"detected": 3},
    {"detected": (2, None), "heralds": {1: 1}},
    {"min_photons": 2, "collision_free": True},
]


def sample(matrix, state, lists, shots, noise=None, **keywords):
    noise = gb.Noise(photon_numbers=lists, **(noise or {}))
    return gb.sample(matrix, state, shots=shots, rng=1, noise=noise, **keywords)


def counts_of(values):
    return collections.Counter(np.ravel(values).tolist())


def as_distribution(law, most=2000):
    return dict(enumerate(law.pmf(np.arange(most))))


def thermal_law(mean, modes=1):
    return stats.nbinom(modes, 1 / (1 + mean))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("name", PHOTON_NUMBER_DEVICES)
def test_shots_follow_the_definition(name, algorithm):
    matrix, state, keywords = devices.arguments(name)
    shots = gb.sample(matrix, state, shots=20_000, rng=1, algorithm=algorithm, **keywords)
    assert_follows(shots.counts(), devices.exact_distribution(name))


@pytest.mark.usefixtures("_free_sweeps")
def test_swept_shots_follow_the_definition(host_backend, sweeps):
    matrix, state, keywords = devices.arguments("unequal lists")
    shots = gb.sample(matrix, state, shots=1000, rng=1, backend=host_backend, **keywords)
    assert sweeps
    assert_follows(shots.counts(), devices.exact_distribution("unequal lists"))


@pytest.mark.parametrize("rules", RULES, ids=str)
@pytest.mark.parametrize("name", sorted(set(PHOTON_NUMBER_DEVICES) - {"fixed numbers"}))
def test_selection_gives_the_kept_distribution_and_a_labs_rate(name, rules):
    matrix, state, keywords = devices.arguments(name)
    postselect = gb.PostSelect(**rules)
    shots = gb.sample(matrix, state, shots=10_000, rng=2, postselect=postselect, **keywords)
    distribution, probability = devices.kept_distribution(name, **rules)
    assert_follows(shots.counts(), distribution)
    assert_rate(shots, probability)


@pytest.mark.parametrize("detected", [None, 2, (3, None)])
@pytest.mark.parametrize("lists", [UNEQUAL, [UNEQUAL[0]] * 3], ids=["unequal", "equal"])
def test_scattershot_follows_the_joint_distribution(lists, detected):
    noise, joint = {"transmittance": 0.5, "indistinguishability": 0.7}, {}
    for chosen in itertools.combinations(range(3), 2):
        own = noise | {"photon_numbers": [lists[j] for j in chosen]}
        outcomes = device_distribution(U, np.bincount(chosen, minlength=4), noise=own)
        joint |= {(*outcome, *chosen): p / 3 for outcome, p in outcomes.items()}
    rule = gb.PostSelect(detected=detected)
    kept = {key: p for key, p in joint.items() if sum(key[:4]) in rule._totals}
    rate = sum(kept.values())
    shots = sample(U, gb.Scattershot(2, 3), lists, 20_000, noise, postselect=rule)
    seen = map(tuple, np.hstack([shots.occupations, shots.inputs]).tolist())
    assert_follows(collections.Counter(seen), {key: p / rate for key, p in kept.items()})
    assert_rate(shots, rate)


def test_heavy_loss_costs_no_trials():
    noise = {"photon_numbers": [0, 0.7, 0.3], "transmittance": 1e-5}
    exact = device_distribution(U, (1, 1, 1, 0), noise=noise, detectors={"threshold": True})
    rule = gb.PostSelect(detected=3, max_trials=200)
    shots = gb.sample(
        U, 3, shots=5000, rng=1, noise=gb.Noise(**noise), detectors=CLICKS, postselect=rule
    )
    distribution, probability = selected(exact, detected=3)
    assert probability < 1e-14
    assert_follows(shots.counts(), distribution)
    assert_rate(shots, probability)


def test_rounds_grow_although_most_trials_would_be_long_if_they_did_not_stop(monkeypatch):
    monkeypatch.setattr(job, "BATCH_SECONDS", 1e6)  # so that no real time matters
    monkeypatch.setattr(job.BoundJob, "speed", 1e-6)  # the first guess is then one trial
    rounds, run = [], job.BoundJob.run_trials
    monkeypatch.setattr(job.BoundJob, "run_trials", lambda *all: rounds.append(1) or run(*all))
    monkeypatch.setattr("gpuboson._sampling.trials.PostSelection._attempts_at_once", lambda *_: 1)
    sample(unitary(8, 1), 4, SPDC, 2000, detectors=CLICKS, postselect=gb.PostSelect(detected=4))
    assert len(rounds) < 500


def test_the_rate_of_many_scattershot_sources_is_that_of_their_total():
    """Their lists differ and are long, so the table of totals is cut short."""
    means = np.linspace(0.1, 0.100001, 30)
    lists, rule = [gb.sources.thermal(mean) for mean in means], gb.PostSelect(detected=(5, None))
    matrix, state = unitary(30, 1), gb.Scattershot(6)
    shots = sample(matrix, state, lists, 3000, {"transmittance": 0.5}, postselect=rule)
    law = thermal_law(0.05, 6)
    assert_rate(shots, law.sf(4))
    tail = {n: law.pmf(n) / law.sf(4) for n in range(5, 50)}
    assert_follows(counts_of(shots.occupations.sum(axis=1)), tail)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_equal_thermal_sources_stay_thermal_and_independent(algorithm):
    shots = sample(unitary(3, 1), 3, gb.sources.thermal(0.8), 20_000, algorithm=algorithm)
    each = thermal_law(0.8).pmf(np.arange(32))
    product = np.einsum("i,j,k->ijk", each, each, each)
    assert_follows(shots.counts(), dict(np.ndenumerate(product)))


def test_coherent_sources_have_random_phases():
    """Given the phases, each output is coherent too, and its counts are Poissonian."""
    matrix, counts = unitary(2, 1), np.arange(25)
    lists = [gb.sources.coherent(2), gb.sources.coherent(1)]
    phases = np.exp(2j * np.pi * np.arange(64) / 64)
    intensities = np.abs(matrix[:, :1] * 2**0.5 + matrix[:, 1:] * phases) ** 2
    first, second = stats.poisson.pmf(counts, intensities[..., None])
    shots = sample(matrix, 2, lists, 20_000)
    assert_follows(shots.counts(), dict(np.ndenumerate(first.T @ second / 64)))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_bright_source_neither_overflows_nor_underflows(algorithm):
    lists = [gb.sources.thermal(15), [0.99] + [0] * 299 + [0.01]]
    matrix = linalg.block_diag(unitary(2, 1)[:, :1], unitary(2, 2)[:, :1])
    shots = sample(matrix, 1, lists[0], 300, algorithm=algorithm).occupations
    assert_follows(
        counts_of(shots[:, 0]), as_distribution(thermal_law(15 * abs(matrix[0, 0]) ** 2))
    )
    shots = sample(matrix, [0, 1], lists[1], 1000, algorithm=algorithm).occupations
    bright = shots[shots.any(axis=1)]
    assert set(bright.sum(axis=1)) == {300}
    assert_mean(bright[:, 2], 300 * abs(matrix[2, 1]) ** 2)


@pytest.mark.parametrize("detected", [None, 12])
def test_many_weak_sources_go_by_the_photons_that_arrive(detected):
    """They could emit 1,100 photons. Given their total, all outcomes are equally likely."""
    rule = gb.PostSelect(detected=detected)
    shots = sample(unitary(100, 1), 100, gb.sources.thermal(0.1), 300, postselect=rule)
    assert (shots.algorithm, shots.modes.shape[1]) == ("b", detected or 53)
    law = stats.betabinom(12, 1, 99) if detected else thermal_law(0.1)
    assert_follows(counts_of(shots.occupations), as_distribution(law))


@pytest.mark.parametrize("algorithm", [None, "progressive", "fastest"])
def test_a_shallow_circuit_takes_far_more_photons_than_a_dense_one(algorithm):
    shots = sample(mesh(120, 3), 120, gb.sources.thermal(0.7), 30, algorithm=algorithm)
    assert shots.occupations.sum(axis=1).max() > 90
    assert_follows(counts_of(shots.occupations), as_distribution(thermal_law(0.7)))


@pytest.mark.parametrize(
    ("matrix", "mean", "expected"),
    [
        (unitary(16, 1), 0.55, "b"),  # its register is small, but only for the mean photons
        (unitary(4, 1), 3, "b"),  # a sweep serves it
        (gb.circuits.loops(150, [1], np.full(149, 1.2)), 1, "progressive"),
    ],
    ids=["within the term limit", "few columns", "loop"],
)
def test_the_default_algorithm(matrix, mean, expected):
    assert sample(matrix, len(matrix), gb.sources.thermal(mean), 1).algorithm == expected


@pytest.mark.parametrize("can_sweep", [False, True])
def test_the_most_photons_in_a_column_that_is_nearly_always_empty(can_sweep, monkeypatch):
    monkeypatch.setattr(sweep_cost, "fits", lambda _: can_sweep)
    matrix = unitary(2, 1)
    shots = sample(matrix, 1, [0.991] + [0] * 511 + [0.009], 1500).occupations
    bright = shots[shots.any(axis=1)]
    assert set(bright.sum(axis=1)) == {512}
    assert_mean(bright[:, 0], 512 * abs(matrix[0, 0]) ** 2)


def test_independent_blocks_are_sampled_one_by_one():
    matrix, state = linalg.block_diag(*[unitary(16, seed) for seed in range(6)]), [1] * 96
    noise = gb.Noise(photon_numbers=SPDC)
    assert gb.Sampler(matrix, state, noise=noise)._job.host_plan.has_blocks
    shots = gb.sample(matrix, state, shots=60, rng=1, noise=noise).occupations.reshape(-1, 16)
    extra = stats.nbinom(16, 0.98)  # a heralded source's further pairs are thermal
    assert_follows(counts_of(shots.sum(axis=1) - 16), as_distribution(extra))
    pairs = (shots * (shots - 1)).sum(axis=1)
    squares = np.abs(matrix[matrix != 0].reshape(96, 16)) ** 2
    mean, own = 1 / 0.98, 2 * 0.02 / 0.98**2
    alone = (squares**2).sum() / 6
    assert_mean(pairs, 2 * mean**2 * (16 - alone) + own * alone)


@pytest.mark.parametrize("rules", [{}, *RULES], ids=str)
def test_a_shot_depends_neither_on_its_batch_nor_on_the_compiled_module(rules, monkeypatch):
    matrix, state, keywords = devices.arguments("pairs and everything")
    keywords |= {"postselect": gb.PostSelect(**rules), "rng": 1}
    whole = gb.sample(matrix, state, shots=60, **keywords)
    monkeypatch.setattr(native, "module", None)
    sampler = gb.Sampler(matrix, state, backend="numpy", **keywords)
    parts = [sampler.sample(shots) for shots in (1, 1, 2, 0, 56)]
    np.testing.assert_array_equal(np.vstack([part.modes for part in parts]), whole.modes)
    assert sum(part.trials for part in parts) == whole.trials


@pytest.mark.parametrize("rules", [{}, RULES[1]], ids=str)
@pytest.mark.parametrize("name", ["unequal lists", "pairs and everything"])
@pytest.mark.parametrize("small_blocks", [False, True])
def test_a_stack_gives_the_shots_of_single_calls(name, rules, small_blocks, monkeypatch):
    if small_blocks:
        monkeypatch.setattr(stack, "_BLOCK_ENTRIES", 100)
        monkeypatch.setattr(job, "_MOST_NUMBERS_PER_ROUND", 150)
    _, state, device = devices.arguments(name)
    matrices = leaky(unitaries(4, 3)) if device["lossy"] else unitaries(4, 3)
    assert_matches_single_calls(matrices, state, 6, postselect=gb.PostSelect(**rules), **device)


def test_the_matrices_of_a_stack_share_a_job_although_photons_may_repeat():
    noise, rule = gb.Noise(photon_numbers=SPDC), gb.PostSelect(collision_free=True)
    sampler = gb.Sampler(unitaries(8, 20), 4, noise=noise, postselect=rule)
    assert len(list(sampler._job.all_jobs(100))) == 1


def test_the_width_of_the_modes_follows_the_documented_rule():
    def width(matrix, **keywords):
        noise = {"transmittance": 0.5}
        return sample(matrix, 4, [0.5, 0.25, 0.25], 1, noise, **keywords).modes.shape[-1]

    assert width(U) == width(0.01 * U, lossy=True) == 8
    assert width(U, detectors=CLICKS) == 4
    assert width(U, postselect=gb.PostSelect(detected=(1, 5))) == 5
    # Four photons arrive with a probability of 2.4e-16, and five with 9.8e-21.
    dim = gb.Detectors(efficiency=2e-4)
    assert width(U, detectors=dim) == 4
    assert width(U, detectors=dim, postselect=gb.PostSelect(detected=(2, None))) == 6


def test_a_run_resumes_with_the_shots_of_one_call(tmp_path):
    keywords = {"noise": gb.Noise(photon_numbers=SPDC, indistinguishability=0.9), "rng": 1}
    for shots in 30, 80:
        gb.run(U, 3, shots=shots, dir=tmp_path / "run", **keywords)
    gb.collect(tmp_path / "run", tmp_path / "shots.npz")
    found = gb.load_samples(tmp_path / "shots.npz")
    np.testing.assert_array_equal(found.modes, gb.sample(U, 3, shots=80, **keywords).modes)


def test_the_value_of_an_expectation():
    matrix, state, keywords = devices.arguments("distinguishable pairs")
    exact = devices.exact_distribution("distinguishable pairs")
    mean = gb.expectation(matrix, state, lambda s: s[:, 0] > 1, shots=20_000, rng=1, **keywords)
    assert mean == pytest.approx(sum(p for s, p in exact.items() if s[0] > 1), abs=0.012)


def test_sources_that_emit_nothing():
    for rules in {}, {"detected": 0}:
        shots = sample(U, 3, [1], 2, postselect=gb.PostSelect(**rules))
        assert shots.occupations.tolist() == [[0] * 4] * 2


@pytest.mark.parametrize(
    ("sources", "mean", "keywords", "message"),
    [
        (30, 15, {}, "more than 512 photons enter .* probability of 0.22"),
        (100, 0.25, {}, f"up to {thermal_law(0.25, 100).isf(1e-10):.0f} photons may interfere"),
        (100, 0.01, {"postselect": gb.PostSelect(detected=70)}, "a shot of 70 photons"),
        (100, 1, {"algorithm": "progressive"}, "progressive sampling would need"),
        (2, 0.01, {"postselect": gb.PostSelect(detected=40)}, "wants 40 photons, but at most"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*the ends of photon_numbers matter")
def test_a_job_beyond_the_limits_is_refused_at_once(sources, mean, keywords, message):
    noise = gb.Noise(photon_numbers=gb.sources.thermal(mean))
    with pytest.raises(gb.InputError, match=message):
        gb.Sampler(unitary(100, 1), sources, noise=noise, **keywords)


@pytest.mark.parametrize(
    ("noise", "rules"),
    [
        ({"transmittance": 0.003}, {}),
        ({"transmittance": 0.1, "indistinguishability": 0}, {}),
        ({"transmittance": 0.5}, {"detected": 8}),
    ],
)
def test_bright_sources_are_accepted_if_few_photons_interfere(noise, rules):
    lists, rule = gb.sources.thermal(15), gb.PostSelect(**rules)
    shots = sample(unitary(100, 1), 100, lists, 100, noise, postselect=rule)
    photons = shots.occupations.sum(axis=1)
    assert photons.mean() == pytest.approx(
        rules.get("detected", 1500 * noise["transmittance"]), 0.2
    )


@pytest.mark.parametrize(
    ("module", "name", "value", "message"),
    [
        (sources, "MAX_PHOTONS", 5, "6 photons survive in one trial, but the limit is 5"),
        (detection, "most_detected", lambda *_: 5, "6 photons are detected in one trial"),
    ],
)
def test_a_trial_beyond_a_limit_ends_the_job(module, name, value, message, monkeypatch):
    monkeypatch.setattr(module, name, value)
    with pytest.raises(gb.InputError, match=f"by a rare chance, {message}"):
        sample(U, 3, [0, 0.5, 0.5], 100)


def test_the_mean_work_is_that_of_the_photons_that_interfere():
    def plan(photons, **noise):
        return gb.Sampler(unitary(256, 1), photons, noise=gb.Noise(**noise))._job.host_plan

    law = stats.nbinom(20, 0.98)
    expected = sum(law.pmf(extra) * plan(20 + extra).work for extra in range(14))
    assert plan(20, photon_numbers=SPDC).work == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_an_estimate_goes_by_the_photons_that_arrive(algorithm, monkeypatch):
    monkeypatch.setattr("gpuboson._sampling.job_time._CALIBRATION_SECONDS", 0.01)
    keywords = {"noise": gb.Noise(photon_numbers=gb.sources.thermal(3)), "algorithm": algorithm}
    found = gb.estimate(unitary(30, 1), 2, shots=10**6, **keywords)
    width = gb.sample(unitary(30, 1), 2, **keywords).modes.shape[1]
    assert found.algorithm == algorithm
    assert found.seconds > 0
    assert 1 < found.bytes / (4e6 * width) < 1.2
