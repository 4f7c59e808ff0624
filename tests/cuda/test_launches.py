"""How the host drives the cards: when it waits, how it divides work, and how it fits memory."""

import gc
import math

import numpy as np
import pytest

import gpuboson as gb
from benchmarks.sass import LAYOUTS
from gpuboson._base.progress import no_progress
from gpuboson._engines import selector
from gpuboson._engines.cuda import sums
from gpuboson._engines.cuda.engine import upload_sums
from gpuboson._engines.cuda.launches import finish
from gpuboson._engines.cuda.layouts import Layout
from gpuboson._engines.cuda.probe import open_cards
from gpuboson._engines.numpy_engine import NumpyEngine
from gpuboson._sums.look_ahead import balanced_sum
from gpuboson._sums.row_signs import Kind, RowSignSum

from ..oracles import assert_close, unitary
from .common import FAST, U, assert_cpu_shots, blocks_of
from .virtual_gpu import Gpu, counted, entries


def layout_case(layout):
    """Marks a layout as slow unless it is the narrowest or the widest of its kind.

    Each layout needs a compilation, and those of one kind differ only in their number of columns.
    """
    kind = layout.name.rpartition("x")[0]
    widths = [other.width for other in LAYOUTS if other.name.rpartition("x")[0] == kind]
    is_extreme = layout.width in (min(widths), max(widths))
    return pytest.param(layout, id=layout.name, marks=() if is_extreme else pytest.mark.slow)


@pytest.mark.parametrize("layout", [layout_case(layout) for layout in LAYOUTS])
def test_every_layout_sums_as_numpy_does(install, layout):
    """The sum has an unused column and repeated rows, and starts beyond term 2^32.

    For some of the widths, it also covers two whole chunks and part of a third. It is summed with
    the usual check, and with the shorter one of a fixed row that repeats.
    """
    install(Gpu())
    (card,) = open_cards(None)
    k = layout.width - 1
    kind = Kind.FLOAT_MINORS if layout.float32 else Kind.in_double(layout.minors)
    length = 2 * layout.chunk_terms + 256 if layout.width in (13, 20, 36) else 320
    start = 2**36 - 256
    for orders, terms in [
        ((1,) + (2,) * 34 + (3, 5, 513, 513), range(start, start + length)),
        ((1, min(3, k - 1), min(max(2, k // 2), 500)), range(1, 4)),
    ]:
        rng = np.random.default_rng(1)
        rows = rng.standard_normal((1, len(orders), k, 2)).view(complex)[..., 0] / 60
        rows[:, 0] += 1
        wanted = RowSignSum(rows, orders, kind, terms)
        on_card = upload_sums(card, wanted, layout)
        finish(on_card.launches([terms]), no_progress)
        expected = NumpyEngine().add_up(wanted, no_progress)[0]
        sums_only = [*range(k if layout.minors else 1), -2]
        errors = np.abs(card.download(on_card.totals) - expected)[sums_only]
        assert errors.max() < (1e-5 if layout.float32 else 1e-12) * len(terms)


@pytest.mark.parametrize(
    ("orders", "most"),
    [
        ((1,) + (2,) * 18 + (3,) * 6 + (4,) * 2, 14.7),
        ((1,) + (2,) * 12 + (3,) * 6 + (4, 4, 5, 7), 14.9),
        ((1,) + (2,) * 5 + (3,) * 4 + (4, 4, 5, 5), 14.9),
        ((1, 3, 4, 4, 5, 6, 7, 8), 33),
    ],
    ids=["38 in 76", "42 in 42", "few signs", "no signs"],
)
def test_the_model_of_a_long_sum_gives_its_arithmetic(install, orders, most):
    """`most` bounds the instructions for each column and term."""
    driver = install(Gpu(**FAST))
    (card,) = open_cards(None)
    k = 2 + sum(order - 1 for order in orders)
    layout = Layout.of(k)
    start = math.prod(orders) // 3 // layout.chunk_terms * layout.chunk_terms
    terms = range(start, start + layout.chunk_terms)
    on_card = upload_sums(card, RowSignSum(U[None, : len(orders), :k], orders, Kind.MINORS, terms))
    finish(on_card.launches([terms]), no_progress)
    card.download(on_card.totals)
    each = 32 * counted(driver, "walk").double / len(terms)
    assert each < most * k
    tolerance = 0.01 if 2 in orders else 0.1
    assert each == pytest.approx(layout.instructions(len(orders), orders.count(2)), rel=tolerance)


@pytest.mark.parametrize("precision", ["double", "mixed"])
@pytest.mark.parametrize(
    ("matrix", "photons"), [(U, 17), (unitary(18, 1), 18)], ids=["few collisions", "many"]
)
def test_the_host_waits_only_for_the_result_of_short_sums(install, matrix, photons, precision):
    """The card itself finds each sum's length and method, and whether to retry it in double."""
    driver = install(Gpu(**FAST))
    open_cards(None)
    driver.log.clear()
    assert_cpu_shots(photons, 9, matrix, precision, backend="cuda")
    assert blocks_of(driver, "walk")
    assert len(entries(driver, "wait")) == 1


def test_a_long_sum_is_spread_over_blocks_and_collisions_need_fewer(install):
    driver = install(Gpu(**FAST))
    gb.permanent_minors(U[:19, :20], backend="cuda")
    gb.permanent_minors(U[[*range(15), 0, 0, 1, 1], :20], backend="cuda")
    assert blocks_of(driver, "walk") == [2**18 // 2**12, 2**12 * 4 * 4 // 2**12]


def test_a_long_sum_is_launched_for_its_true_length(install):
    """Twenty photons almost surely leave by one mode. Without collisions there are 2^18 terms."""
    driver = install(Gpu())
    matrix = np.linalg.qr(np.eye(40, 1) + 1e-9)[0]
    assert_cpu_shots([20], 2, matrix, backend="cuda")
    assert blocks_of(driver, "walk")[-1] == 1


ENDLESS_SUMS = {
    "walk": RowSignSum(U[None, :59, :60], (1,) + (2,) * 58, Kind.MINORS, range(2**58)),
    "moments": balanced_sum(U[None, :57, :60], float32=False)[0],
}


@pytest.mark.parametrize("kernel", ENDLESS_SUMS)
def test_launches_are_bounded_and_ctrl_c_is_handled_between_them(install, kernel):
    driver, progress = install(Gpu(kilohertz=10_000)), []
    engine = selector.EngineSelector("cuda").select()
    driver.log.clear()

    def on_progress(done):
        progress.append(done)
        if len(progress) == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        engine.add_up(ENDLESS_SUMS[kernel], on_progress)
    first = next(one for one in entries(driver, "launch") if one.name.startswith(kernel))
    assert 0.5 < 32 * first.counts.double / (sums.LAUNCH_SECONDS * engine.cards[0].peak()) < 1.3
    assert (len(blocks_of(driver, kernel)), len(entries(driver, "wait"))) == (4, 3)
    assert progress == sorted(set(progress))


@pytest.mark.usefixtures("_eager_sharing")
@pytest.mark.parametrize(
    ("matrix", "photons", "shots"),
    [(U, 5, 900), (U, 14, 24), (U, 20, 1), (unitary(24, 1), 24, 2)],
    ids=["small shots", "a batch", "a look-ahead sum", "row signs"],
)
def test_two_cards_share_a_batch_or_a_shot_by_their_speed(install, matrix, photons, shots):
    driver = install(Gpu(kilohertz=5_000), Gpu(kilohertz=2_500))
    open_cards(None)
    driver.log.clear()
    assert_cpu_shots(photons, shots, matrix, backend="cuda")
    first, second = (counted(driver, device=device).double for device in (0, 1))
    assert first > second > first / 8


@pytest.mark.usefixtures("_eager_sharing")
def test_two_cards_share_a_stack_by_its_matrices(install):
    driver = install(Gpu(), Gpu())
    stack = np.array([U[i : i + 14, :14] for i in range(20)])
    assert_close(gb.permanent(stack, backend="cuda"), gb.permanent(stack, backend="cpu"))
    assert sum(blocks_of(driver, "moments", 0)) == sum(blocks_of(driver, "moments", 1)) == 10


@pytest.mark.usefixtures("_scarce_memory")
@pytest.mark.parametrize(("photons", "shots", "memory"), [(8, 3000, 400_000), (14, 200, 2_500_000)])
def test_batches_fit_the_free_memory(install, photons, shots, memory):
    driver = install(Gpu(memory=memory + 2_200_000 * (photons > 12), **FAST))
    assert_cpu_shots(photons, shots, backend="cuda")
    assert len(blocks_of(driver, "first_stages")) > 1
    assert not entries(driver, "out of memory")


@pytest.mark.usefixtures("_scarce_memory")
@pytest.mark.parametrize("job", [{}, {"noise": gb.Noise(0.99)}], ids=["plain", "noisy"])
def test_batches_shrink_when_an_allocation_fails(install, job):
    driver = install(Gpu(hidden=2**30 - 200_000, **FAST))
    assert_cpu_shots(8, 2000, backend="cuda", **job)
    assert entries(driver, "out of memory")


@pytest.mark.usefixtures("_scarce_memory")
@pytest.mark.parametrize(
    ("wanted", "free_bytes"),
    [
        (RowSignSum(U[None, :19, :20], (1,) + (2,) * 18, Kind.MINORS, range(2**18)), 1500),
        (balanced_sum(U[None, :16, :19], float32=False)[0], 50_000),
    ],
    ids=["walk", "moments"],
)
def test_waves_shrink_when_an_allocation_fails(install, wanted, free_bytes):
    """A wave is one launch, with as many chunks as there is memory for their partial sums."""
    import cupy

    driver = install(Gpu(**FAST))
    (card,) = open_cards(None)
    finish(upload_sums(card, wanted).launches([wanted.terms]), no_progress)  # uploads its tables
    gc.collect()
    cupy.get_default_memory_pool().free_all_blocks()
    on_card = upload_sums(card, wanted)
    driver.gpus[0].memory = driver.gpus[0].used + free_bytes
    finish(on_card.launches([wanted.terms]), no_progress)
    expected = NumpyEngine().add_up(wanted, no_progress)[0, :-2]
    assert_close(card.download(on_card.totals)[: len(expected)], expected)
    assert entries(driver, "out of memory")


@pytest.mark.parametrize(
    ("photons", "shots", "files"),
    [
        (4, 5, ["first_stages.cu"]),
        (16, 1, ["first_stages.cu", "moments.cu", "draw.cu", "look_ahead.cu"]),
    ],
)
def test_only_the_modules_needed_are_compiled_and_each_once(install, photons, shots, files):
    driver = install(Gpu(**FAST))
    for _ in range(2):
        assert_cpu_shots(
            photons, shots, gb.haar_unitary(5000, columns=photons, rng=1), backend="cuda"
        )
    assert sorted(file for file, _ in entries(driver, "compile")) == sorted(["probe.cu", *files])


@pytest.mark.parametrize("precision", ["double", "mixed"])
def test_a_batch_compiles_all_its_modules_before_it_starts(install, precision):
    """That lets the modules be compiled in parallel."""
    driver = install(Gpu(**FAST))
    open_cards(None)
    driver.log.clear()
    assert_cpu_shots(17, 5, precision=precision, backend="cuda")
    kinds = [one.what for one in driver.log if one.what in ("compile", "launch")]
    assert kinds == sorted(kinds)


@pytest.mark.parametrize("function", [gb.permanent_minors, gb.permanent])
def test_a_second_call_gives_the_same_bits(backend, function):
    matrix = U[: 17 + (function is gb.permanent), :18]
    first, second = (function(matrix, backend=backend) for _ in range(2))
    np.testing.assert_array_equal(first, second)


def test_a_cupy_array_is_accepted_as_a_matrix(backend):
    import cupy

    on_card = cupy.asarray(U[:4, :4].copy())
    assert_close(gb.permanent(on_card, backend=backend), gb.permanent(U[:4, :4]))
