"""Look-ahead on the card: its sums, its shots, and its self-check."""

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._base.progress import no_progress
from gpuboson._base.stream import Draws, Stream
from gpuboson._engines import look_ahead_sums
from gpuboson._engines.cuda import card_look_ahead, moment_sums
from gpuboson._engines.cuda.probe import open_cards
from gpuboson._engines.numpy_engine import NumpyEngine, NumpyMatrix
from gpuboson._engines.selector import EngineSelector
from gpuboson._model.experiment_checks import check_experiment
from gpuboson._runs import schedule
from gpuboson._sampling.algorithm_b import AlgorithmB
from gpuboson._sampling.interferometer import Interferometer
from gpuboson._sums import look_ahead
from gpuboson._sums.plan import MatrixOutline, plan_shot

from ..engines import test_mixed
from ..oracles import assert_close, exact_permanent, gaussian_integers, unitary
from ..sums.test_self_check import SOUND
from .common import FAST, U, assert_cpu_shots, blocks_of
from .virtual_gpu import Gpu, counted, entries

# Each case gives the columns k, the depth, the number of matrices, and the terms (None for all).
SUMS = {
    "less than a step": (5, 2, 3, None),
    "one factor": (5, 4, 1, None),
    "one step": (12, 3, 2, None),
    "a short chunk": (14, 4, 3, None),
    "chunks": (18, 4, 2, None),
    "two merges": (22, 2, 1, range(2**20, 2**21)),
    "ragged": (20, 3, 2, range(2**15 - 3001, 2**17 + 5)),
    "far": (45, 3, 1, range(2**43 + 2**35 + 2**15, 2**43 + 2**35 + 2**17)),
    "the widest": (63, 2, 1, range(2**62 - 2**12, 2**62)),
}


@pytest.mark.parametrize("float32", [False, True], ids=["double", "float32"])
@pytest.mark.parametrize("name", SUMS)
def test_moments_are_numpys(install, name, float32):
    install(Gpu(**FAST))
    assert_numpys_moments(name, float32)


def assert_numpys_moments(name, float32=False):
    """Checks the card's moments for a case of `SUMS`. The last entry sums the squared terms."""
    k, depth, count, terms = SUMS[name]
    wanted = look_ahead.balanced_sum(U[: count * (k - depth), :k].reshape(count, -1, k), float32)[0]
    wanted = wanted.over(terms or wanted.terms)
    found = EngineSelector("cuda").select().add_up(wanted, no_progress)
    expected = NumpyEngine().add_up(wanted, no_progress)
    tolerance = 3e-5 if float32 else 1e-13
    assert np.abs(found - expected)[:, :-1].max() < tolerance * np.abs(expected[:, :-1]).max()
    np.testing.assert_allclose(found[:, -1], expected[:, -1], rtol=tolerance)


@pytest.mark.parametrize("name", ["chunks", "ragged"])
def test_moments_add_up_over_waves_and_cards(backend, name):
    assert_numpys_moments(name)


@pytest.mark.parametrize("n", [12, 13, 14])
def test_a_permanent_uses_the_look_ahead_kernel(install, n):
    driver = install(Gpu())
    matrix = gaussian_integers((n, n), n) + 0.5
    assert_close(gb.permanent(matrix, backend="cuda"), exact_permanent(2 * matrix) / 2**n, 1e-11)
    assert blocks_of(driver, "moments")
    assert not blocks_of(driver, "walk")


@pytest.mark.parametrize(("factors", "depth"), [(16, 0), (17, 2), (30, 3), (28, 4)])
def test_the_cost_of_a_term_is_what_the_card_counts(install, factors, depth):
    driver = install(Gpu(**FAST))
    if depth:
        wanted = look_ahead.balanced_sum(U[None, :factors, : factors + depth], False)[0]
        EngineSelector("cuda").select().add_up(wanted.over(range(2**15)), no_progress)
    else:
        gb.permanent(U[:16, :16], backend="cuda")
    per_term = 32 * counted(driver, "moments").double / 2**15
    assert 1 <= per_term / moment_sums.term_instructions(factors, depth) < 1.07  # PTX is less fused


def test_a_shot_of_20_photons_in_2000_modes_needs_half_the_arithmetic(install):
    """Version 0.1.0 took 5.07 million FP64 warp instructions a shot."""
    driver = install(Gpu(**FAST))
    open_cards(None)
    driver.log.clear()
    assert_cpu_shots(20, 5, gb.haar_unitary(2000, columns=20, rng=1), backend="cuda")
    assert counted(driver).double / 5 < 0.5 * 5.07e6


@pytest.mark.parametrize("precision", ["double", "mixed"])
@pytest.mark.parametrize("speed", [FAST, {}], ids=["short sums", "long sums"])
def test_one_batch_has_shots_that_look_ahead_and_shots_that_use_row_signs(
    install, speed, precision
):
    driver = install(Gpu(**speed))
    matrix = unitary(100, 1)
    assert_cpu_shots(17, 12, matrix, precision, backend="cuda")
    assert min(counted(driver, kernel).total for kernel in ("moments", "walk")) > 10**5


def test_the_card_and_the_plan_agree_on_which_shots_look_ahead(install):
    install(Gpu(**FAST))
    plan = plan_shot(MatrixOutline.dense(100), 17, looks_ahead=True)
    group = plan.stage_groups[0]
    loaded = EngineSelector("cuda").select().load(unitary(100, 1)[:, :17])
    uniforms = np.random.default_rng(1).random((60, 17, 3))
    batch = test_mixed.start(loaded, [1] * 17, uniforms, 100, looks_ahead=True)
    batch.take_head_start()
    for k in range(batch.head_start + 1, group.first):
        batch.draw(k, batch.minors(k, no_progress))
    (part,) = batch._all
    looking_ahead, others = card_look_ahead.choose_methods(
        part.arrays, part.members(part.arrays.n), group
    )
    suits = group.suits(batch.drawn(group.first - 1))
    assert 5 < suits.sum() < 55
    assert looking_ahead.numbers.get().tolist() == np.where(suits, np.arange(60), -1).tolist()
    assert others.numbers.get().tolist() == np.where(suits, -1, np.arange(60)).tolist()


@pytest.mark.usefixtures("_free_look_ahead")
@pytest.mark.parametrize("name", ["haar", "fourier", "nearly the identity", "the identity"])
def test_look_ahead_gives_the_cpus_shots_from_the_second_stage_on(backend, name):
    matrix, state = SOUND[name]
    assert_cpu_shots(state, 3, matrix, backend=backend)


@pytest.mark.usefixtures("_free_look_ahead")
@pytest.mark.parametrize("speed", [FAST, {}], ids=["short sums", "long sums"])
def test_post_selection_stops_trials_within_a_stage_group(install, monkeypatch, speed):
    install(Gpu(**speed))
    monkeypatch.setattr("gpuboson._sampling.algorithm_b.STAGES_BEFORE_POSTSELECTION", 1)
    selection = gb.PostSelect(collision_free=True, heralds={3: 0})
    assert assert_cpu_shots(9, 20, unitary(40, 1), backend="cuda", postselect=selection).trials > 60


def test_post_selection_stops_trials_of_either_method(backend):
    selection = gb.PostSelect(heralds=dict.fromkeys(range(12), 0))
    assert (
        assert_cpu_shots(16, 8, unitary(120, 1), backend=backend, postselect=selection).trials > 16
    )


@pytest.mark.parametrize("speed", [FAST, {}], ids=["short sums", "long sums"])
@pytest.mark.parametrize("stages", ["own stages", "NumPy's stages"])
def test_a_float32_look_ahead_sum_is_retried_beside_a_boundary(install, speed, stages):
    install(Gpu(**speed))
    test_mixed.draw_beside_a_boundary("cuda", stages, looks_ahead=True)


@pytest.mark.parametrize("name", ["haar", "hadamard", "fanned out"])
def test_the_float32_error_estimate_is_numpys_and_has_a_wide_margin(install, monkeypatch, name):
    install(Gpu(**FAST))
    matrix, state = SOUND[name]
    reference, compared = NumpyMatrix(NumpyEngine(), np.asarray(matrix, complex)), []

    def write_minors(sums, k, real=card_look_ahead.CardLookAhead.write_minors):
        real(sums, k)
        if not sums.rounding:
            return
        arrays, members = sums._shots, sums.members.numbers.get()
        is_member = members >= 0

        def of_members(array):
            return array.get().reshape(arrays.size, -1)[members[is_member]]

        numpy_batch = reference.start(None, of_members(arrays.columns), None)
        numpy_batch._modes = of_members(arrays.drawn)
        look_ahead_arrays = (
            one.get().reshape(len(members), -1)[is_member]
            for one in (sums._sums.totals, sums._scales)
        )
        on_host = look_ahead_sums.LookAheadSums(
            numpy_batch._modes[:, : sums.rows], *look_ahead_arrays, float32=True
        )
        expected = numpy_batch.look_ahead_minors(
            k, on_host, on_host.noise(sums.rounding), sums.rounding
        )
        minors, errors = of_members(arrays.minors)[:, :k], of_members(arrays.errors)[:, :k]
        np.testing.assert_allclose(errors, expected[1], rtol=1e-9)
        true_errors = abs(minors - numpy_batch.double_minors(k, no_progress)) ** 2
        assert (true_errors.sum(axis=1) < errors.sum(axis=1) / 5**2).all()
        compared.append(k)

    monkeypatch.setattr(card_look_ahead.CardLookAhead, "write_minors", write_minors)
    assert_cpu_shots(state, 6, matrix, "mixed", backend="cuda")
    assert len(compared) >= 2


# How a failing card might corrupt the moments of one chunk.
CORRUPTIONS = {
    "a chunk is lost": lambda sums: 0 * sums,
    "off by a millionth": lambda sums: (1 + 1e-6) * sums,
    "not a number": lambda sums: np.append(np.nan, sums[1:]),
    "infinite": lambda sums: np.append(np.inf, sums[1:]),
}


@pytest.fixture
def corrupt(monkeypatch):
    """A function that corrupts the first chunk of each sum for stage 17, in the given precision."""

    def corrupt(fault, float32):
        def sum_chunks(
            sums, problems, first, signs, terms, out, real=moment_sums.MomentSums._sum_chunks
        ):
            real(sums, problems, first, signs, terms, out)
            if len(terms) == 2**16 and first == 0 and sums.float32 == float32:
                used = out[: sums._width_of(15)]
                used.set(CORRUPTIONS[fault](used.get()).astype(used.dtype))

        monkeypatch.setattr(moment_sums.MomentSums, "_sum_chunks", sum_chunks)

    return corrupt


WIDE = gb.haar_unitary(3000, columns=17, rng=1)


@pytest.mark.parametrize("fault", CORRUPTIONS)
@pytest.mark.parametrize("speed", [FAST, {"kilohertz": 1000}], ids=["short sums", "long sums"])
@pytest.mark.parametrize(
    "job", [{}, {"postselect": gb.PostSelect(min_photons=1)}], ids=["plain", "selected"]
)
def test_a_card_that_computes_wrongly_gives_no_shot(install, corrupt, fault, speed, job):
    install(Gpu(**speed))
    corrupt(fault, float32=False)
    with pytest.raises(gb.BackendError, match="stage 17 failed its own check.*selftest"):
        gb.sample(WIDE, shots=1, rng=1, backend="cuda", **job)


@pytest.mark.parametrize("fault", [name for name in CORRUPTIONS if "millionth" not in name])
def test_a_corrupted_float32_sum_is_retried_in_double(install, corrupt, fault):
    install(Gpu(**FAST))
    corrupt(fault, float32=True)
    found = assert_cpu_shots(17, 1, WIDE, "mixed", backend="cuda")
    assert_close(found.probabilities / gb.sample(WIDE, rng=1).probabilities, [1], 1e-11)


@pytest.mark.usefixtures("_free_look_ahead")
@pytest.mark.parametrize("name", SOUND)
def test_correct_sums_stay_far_below_the_limit_of_the_self_check(install, monkeypatch, name):
    install(Gpu(**FAST))
    monkeypatch.setattr(look_ahead_sums, "FAULT_MARGIN", 40)
    assert len(gb.sample(*SOUND[name], shots=2, rng=1, backend="cuda")) == 2


def test_a_run_cuts_a_look_ahead_sum_into_pieces_for_the_card(install, monkeypatch, tmp_path):
    driver = install(Gpu())
    monkeypatch.setattr(schedule, "PIECE_SECONDS", 0.02)
    gb.run(WIDE, shots=2, dir=tmp_path, rng=1, backend="cuda")
    np.testing.assert_array_equal(
        gb.load_samples(tmp_path).modes, gb.sample(WIDE, shots=2, rng=1).modes
    )
    assert len(blocks_of(driver, "moments")) > 4
    assert "balance" not in {one.name for one in entries(driver, "launch")}


@pytest.mark.parametrize("precision", ["double", "mixed"])
def test_progress_never_decreases(backend, precision):
    interferometer, progress = Interferometer.of(check_experiment(unitary(100, 1), 18)), []
    engine = EngineSelector(backend, precision=precision).select()
    columns = np.tile(np.arange(18, dtype=np.int32), (4, 1))
    plan = AlgorithmB.make_plan(interferometer, engine.methods)
    draws = Draws.first_attempts(Stream(1), range(4))
    AlgorithmB(interferometer, engine, plan).sample(columns, draws, progress.append)
    assert np.diff(progress).min() > -1e-12
    assert len(set(progress)) > 5
    assert 0.8 < progress[-1] <= 1
