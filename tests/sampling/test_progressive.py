"""Progressive sampling of large devices: its register, closed forms, and what a seed fixes."""

import _thread
import threading

import numpy as np
import pytest
import scipy.linalg
import scipy.special

import gpuboson as gb
from gpuboson._progressive import cost, register
from gpuboson._progressive.order import put_in_order
from gpuboson._progressive.register import Register
from gpuboson._sampling.progressive import least_cost

from ..circuits import any_loops, every_other, progressive
from ..released.jobs import mesh

SHUFFLE = np.random.default_rng(1).permutation(200)


def job_of(matrix, state, **device):
    return gb.Sampler(matrix, state, algorithm="progressive", **device)._job


def light_through(chain, rows):
    """Returns the matrix that the steps apply to one photon, by following classical light."""
    columns = len(chain.occupations)
    found, held = np.zeros((rows, columns), complex), np.zeros((0, columns), complex)
    for step in chain.steps:
        held = np.vstack([held, np.eye(columns)[step.entering]])
        for k, (c, s, *phase) in enumerate(step.gates):
            z = complex(*phase)
            held[k : k + 2] = np.array([[c, -s * z], [s, c * z]]) @ held[k : k + 2]
        found[step.row] = held[-1] * step.share**0.5
        held[-1] *= step.rest**0.5
        held = held if step.rest else held[:-1]
    return found


def assert_realises(matrix, is_lossy):
    """Checks that the steps are the matrix, apart from a phase of each row, which nobody sees."""
    rows, columns = matrix.shape
    ordered = put_in_order(matrix.astype(complex), rows, np.ones(columns, np.int32), is_lossy)
    found = light_through(Register.of(ordered), rows + columns)
    np.testing.assert_allclose(found.conj().T @ found, np.eye(columns), atol=1e-12)
    phases = np.exp(1j * np.angle((found[:rows].conj() * matrix).sum(axis=1, keepdims=True)))
    np.testing.assert_allclose(found[:rows] * phases, matrix, atol=1e-10)


QUARTER = np.pi / 2
ANGLES = 0, QUARTER / 2, QUARTER, 1e-13, 3e-13, 1e-12, 1e-7, QUARTER - 1e-9, QUARTER - 1e-13
ANGLES += 0.3, 2.0, 1e-3, 1.5
TRANSMITTANCES = 1, 1, 1 - 1e-12, 1 - 1e-9, 1 - 1e-6, 0.9, 0.5, 1e-3, 0


# The last seed leaves a mode a rest of 1e-13, whose errors are magnified by 1e13.
@pytest.mark.parametrize("seed", [*range(60), 1174])
def test_the_steps_are_the_matrix_of_awkward_loops(seed):
    rng = np.random.default_rng(seed)
    bins = int(rng.integers(8, 90))
    lengths = rng.integers(1, 6, rng.integers(1, 4)).tolist()
    choices, gates = rng.choice(ANGLES, rng.integers(1, 5)), sum(bins - l for l in lengths)
    angles = rng.choice(choices, gates) if rng.random() < 0.7 else rng.uniform(0, 7, gates)
    transmittance = rng.choice(TRANSMITTANCES)
    matrix = gb.circuits.loops(bins, lengths, angles, transmittance=transmittance)
    change = ["none", "transposed", "shuffled", "filtered", "none"][rng.integers(5)]
    if change == "transposed":
        matrix = matrix.T
    elif change == "shuffled":
        matrix = matrix[rng.permutation(bins)]
    elif change == "filtered":
        matrix = matrix * rng.choice([0, 1, 1, 0.5], (bins, 1))
    if rng.random() < 0.5:
        matrix = matrix * np.exp(1j * rng.uniform(0, 7, (bins, 1)))
    occupied = rng.random(bins) < rng.choice([0.2, 0.5, 1])
    assert_realises(matrix[:, occupied], transmittance < 1 or change == "filtered")


@pytest.mark.parametrize("modes", [60, 400])
def test_the_steps_are_the_matrix_where_some_light_is_never_lost(modes):
    assert_realises(mesh(modes, 4)[::2, ::2], is_lossy=True)
    assert_realises(any_loops(modes, 1, transmittance=0.9), is_lossy=True)


@pytest.mark.parametrize("lossy", [False, True])
def test_steps_that_miss_the_matrix_are_refused(lossy, monkeypatch):
    def slightly_wrong(modes, gates, gather=register._gather):
        gather(modes, gates)
        gates[-1, 0] += 1e-8

    monkeypatch.setattr(register, "_gather", slightly_wrong)
    with pytest.raises(gb.InputError, match="reproducing this matrix"):
        job_of(any_loops(20, 1, 3, transmittance=1 - lossy / 10), every_other(10), lossy=lossy)


WAVEGUIDES = scipy.linalg.expm(0.05j * (np.eye(200, k=1) + np.eye(200, k=-1)))
DETECTORS = gb.Detectors(efficiency=np.linspace(0.3, 1, 200)[SHUFFLE])
REGISTERS = {
    "one loop": (any_loops(200, 1), {}, 2),
    "balanced": (any_loops(200, 1, 1, angle=np.pi / 4), {}, 3),
    "open": (any_loops(200, 1, 3, angle=np.pi / 2), {}, 1),
    "closed": (any_loops(200, 1, 3, angle=0), {}, 1),
    "three loops": (any_loops(200, 1, 2, 4), {}, 8),
    "transposed": (any_loops(200, 1, 3).T, {}, 5),
    "shuffled inputs": (any_loops(200, 1, 3)[:, SHUFFLE], {}, 5),
    "shuffled outputs": (any_loops(200, 1, 3)[SHUFFLE], {}, 5),
    "single precision": (any_loops(200, 1, 3).astype(np.complex64), {}, 5),
    "eight decimals": (any_loops(200, 1, 3).round(8), {}, 5),
    "loss in the loops": (any_loops(200, 1, 3, transmittance=0.9), {"lossy": True}, 5),
    "unequal detectors": (any_loops(200, 1, 3), {"detectors": DETECTORS}, 5),
    "mesh": (mesh(200, 6), {}, 6),
    "waveguides": (WAVEGUIDES, {}, 8),
}


@pytest.mark.parametrize("name", REGISTERS)
def test_the_register_is_no_wider_than_the_circuit(name):
    matrix, device, most = REGISTERS[name]
    for state in every_other(100), every_other(20) + [0] * 160, [0] * 160 + every_other(20):
        assert job_of(matrix, state, **device).host_plan.register.modes <= most


def closed_forms(matrix, state, visibility):
    """Returns the means and covariances of the counts, for a lossy matrix with Fock inputs."""
    state = np.array(state)
    squares = abs(matrix) ** 2
    means = squares @ state
    exchange = abs(matrix * state @ matrix.conj().T) ** 2 - squares * state**2 @ squares.T
    return means, np.diag(means) - squares * state @ squares.T + visibility * exchange


LARGE = {
    "loops": (any_loops(200, 1, 3), every_other(100), 1, 1),
    "balanced, with every input": (any_loops(200, 1, 1, angle=np.pi / 4), [1] * 200, 1, 1),
    "shuffled inputs": (any_loops(200, 1, 2)[:, SHUFFLE], every_other(100), 1, 1),
    "pairs in a mesh": (mesh(200, 3), [2, 0, 0, 1] * 50, 1, 1),
    "the whole device": (
        any_loops(200, 1, 3, transmittance=0.9),
        every_other(100),
        0.8,
        DETECTORS.efficiency,
    ),
    "half the detectors": (mesh(200, 4), every_other(100), 1, every_other(100)),
    "bunched": (gb.haar_unitary(12, columns=3, rng=1), [10, 10, 5], 1, 1),
}


@pytest.mark.parametrize("name", LARGE)
def test_large_devices_have_the_exact_means_and_covariances(name):
    matrix, state, visibility, efficiency = LARGE[name]
    device = {
        "lossy": name == "the whole device",
        "noise": gb.Noise(indistinguishability=visibility),
        "detectors": gb.Detectors(efficiency=efficiency),
    }
    counts = progressive(matrix, state, 10_000, **device).occupations
    seen = np.sqrt(efficiency).reshape(-1, 1) * matrix
    means, covariances = closed_forms(seen, state, visibility)
    deviations = counts - means
    errors = np.sqrt(covariances.diagonal() / len(counts))
    assert (abs(deviations.mean(axis=0)) <= 5 * errors + 3e-4).all()

    def misfit(expected):
        """Returns the z-scores of the covariances of near neighbours among the bright modes."""
        near = np.triu(np.tri(len(means), k=3, dtype=bool)) & (np.outer(means, means) > 0.02)
        products = np.prod([deviations[:, modes] for modes in np.nonzero(near)], axis=0)
        return (products.mean(axis=0) - expected[near]) / products.std(axis=0) * len(counts) ** 0.5

    assert abs(misfit(covariances)).max() < 5
    assert (misfit(covariances) ** 2).mean() < 1.5
    assert (misfit(closed_forms(seen, state, 0.7 * visibility)[1]) ** 2).mean() > 2


def test_the_plan_knows_the_photons_in_flight():
    matrix, state = any_loops(40, 1, 3), [2, 0, 1, 0] * 10
    chain = job_of(matrix, state).host_plan.register
    counts, held = progressive(matrix, state, 20_000).occupations, np.zeros(20_000)
    for step, mean, variance in zip(chain.steps, chain.means, chain.variances, strict=True):
        assert (held.mean(), held.var()) == pytest.approx((mean, variance), abs=0.04, rel=0.05)
        held += chain.occupations[step.entering].sum() - counts[:, step.row]


@pytest.mark.parametrize("name", REGISTERS)
def test_the_quick_bound_is_below_the_planned_work(name):
    matrix, device, _ = REGISTERS[name]
    job = job_of(matrix[:, :40], every_other(20), **device)
    assert 1 < least_cost(job.interferometer)[0] < job.host_plan.work


@pytest.mark.parametrize(
    ("matrix", "device"),
    [
        (any_loops(100, 1, 3), {}),
        (any_loops(100, 1, 3, transmittance=0.95), {"lossy": True}),
        (mesh(100, 4), {"detectors": gb.Detectors(efficiency=every_other(50))}),
    ],
    ids=["ideal", "lossy", "detectors"],
)
def test_another_lapack_gives_the_same_shots(matrix, device, monkeypatch):
    """It may return other bases and other last digits, and so may have built another matrix."""
    expected = progressive(matrix, every_other(50), 20_000, **device).modes
    rng, svd, qr = np.random.default_rng(1), np.linalg.svd, np.linalg.qr

    def rounded(array):
        return array * (1 + 4e-16 * rng.standard_normal(array.shape))

    def other_svd(block, full_matrices):
        left, singular, right = svd(rounded(block), full_matrices=full_matrices)
        signs = rng.choice([-1, 1], len(singular))
        return left * signs, singular, signs[:, None] * right

    def other_qr(block, mode="reduced"):
        basis, triangle = qr(rounded(block), mode)
        signs = rng.choice([-1, 1], len(triangle))
        return basis * signs, signs[:, None] * triangle

    monkeypatch.setattr(np.linalg, "svd", other_svd)
    monkeypatch.setattr(np.linalg, "qr", other_qr)
    found = progressive(rounded(matrix), every_other(50), 20_000, **device).modes
    np.testing.assert_array_equal(found, expected)


def test_a_dense_matrix_is_refused_before_its_register_is_sought(monkeypatch):
    monkeypatch.delattr(Register, "of")
    with pytest.raises(gb.InputError, match="photons in flight"):
        progressive(gb.haar_unitary(1600, columns=40, rng=1), 40, 1)


def largest_states(plan, counts):
    """Returns the amplitudes of the largest state in each ideal shot of single photons."""
    held, largest = 0, 0
    for step in plan.register.steps:
        held = held + len(step.entering)
        largest = np.maximum(largest, scipy.special.comb(held + step.modes - 1, held))
        held = held - counts[:, step.row]
    return largest


def test_the_chance_to_outgrow_memory_is_of_the_right_order(monkeypatch):
    matrix, state = any_loops(48, 1, 3), every_other(24)
    monkeypatch.setattr(cost, "memory_for_states", lambda: 48 * 400)  # 400 amplitudes
    plan = job_of(matrix, state).host_plan
    outgrew = largest_states(plan, progressive(matrix, state, 20_000).occupations) > 400
    assert 1 / 3 < plan.overflow_chance / outgrew.mean() < 20


def test_the_estimated_memory_is_that_of_the_largest_shot():
    matrix, state = any_loops(60, 1, 2, 4), every_other(30)
    plan = job_of(matrix, state).host_plan
    for shots in 10, 5000:
        largest = 48 * largest_states(plan, progressive(matrix, state, shots).occupations).max()
        assert largest / 2 < plan.mean_cost.most_bytes(shots) < 4 * largest
        assert plan.working_bytes(shots, threads=1) >= plan.mean_cost.most_bytes(shots)


def test_a_job_that_may_outgrow_memory_says_so_once_as_it_starts(monkeypatch, capsys):
    monkeypatch.setattr(cost, "memory_for_states", lambda: 100_000)
    sampler = gb.Sampler(any_loops(60, 1, 2, 4), every_other(30), algorithm="progressive")
    sampler.sample(1000)
    sampler.sample(1000)
    assert capsys.readouterr().err.count("would outgrow the memory") == 1


def test_the_default_estimate_of_a_loop_names_the_faster_algorithm():
    job = any_loops(100, 1, 2), every_other(50)
    assert "algorithm='fastest'" in str(gb.estimate(*job))
    assert not gb.estimate(*job, algorithm="b").notes


@pytest.mark.parametrize("photons", [30, 70])
def test_validate_samples_the_model_of_a_loop_progressively(photons):
    job, clicks = (any_loops(2 * photons, 1), every_other(photons)), gb.Detectors(threshold=True)
    for visibility in 1, 0.3:
        noise = gb.Noise(indistinguishability=visibility)
        shots = progressive(*job, 500, detectors=clicks, noise=noise)
        report = gb.validate(*job, shots, detectors=clicks, rng=2, budget=1)
        assert "UNDECIDED" not in report.verdict
        assert report.consistent == (visibility == 1)


def test_ctrl_c_stops_a_long_shot():
    sampler = gb.Sampler(
        gb.haar_unitary(2000, columns=4, rng=1), [40] * 4, algorithm="progressive", rng=1
    )
    threading.Timer(0.2, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        sampler.sample(2)
    assert "next shot 0" in repr(sampler)
