"""How the host drives the cards: its waits, its shares, its memory and its choices."""

import math

import numpy as np
import pytest
import scipy.linalg

import gpuboson as gb
from benchmarks.sass import LAYOUTS
from gpuboson._base.progress import no_progress
from gpuboson._engines import selector
from gpuboson._engines.cuda import sums
from gpuboson._engines.cuda.engine import CudaEngine
from gpuboson._engines.cuda.layouts import Layout
from gpuboson._engines.cuda.probe import open_cards
from gpuboson._engines.numpy_engine import NumpyEngine
from gpuboson._sums.row_signs import Kind, RowSignSum

from ..oracles import assert_close, unitary
from ..released.jobs import dense, mesh
from .stand_in import Gpu

U = unitary(200, 1)
FAST = {"kilohertz": 1_500_000}


def entries(cupy, what, device=None):
    return [detail for kind, at, detail in cupy.log if kind == what and device in (None, at)]


def walked(cupy, device=None):
    return [blocks for name, blocks in entries(cupy, "launch", device) if name.startswith("walk")]


def assert_cpu_shots(photons, shots, **keywords):
    found = gb.sample(U, photons, shots=shots, rng=1, **keywords)
    assert found.backend == "cuda"
    expected = gb.sample(U, photons, shots=shots, rng=1, backend="cpu")
    np.testing.assert_array_equal(found.modes, expected.modes)


@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda x: x.kernel)
def test_every_layout_sums_as_numpy_does(install, layout):
    """With spare columns, two chunks and a part, repeated rows, and a start past 2^32."""
    install(Gpu())
    orders = (1,) + (2,) * 34 + (3, 5)
    rng = np.random.default_rng(1)
    rows = rng.standard_normal((1, len(orders), layout.width - 1, 2)).view(complex)[..., 0] / 60
    rows[:, 0] += 1
    length = 2 * layout.chunk_terms(4) + 256 if layout.width in (13, 20, 32, 64) else 320
    terms = range(2**36 - 256, 2**36 - 256 + length)
    found = CudaEngine(open_cards(None), 1)._totals(rows, orders, terms, layout, no_progress)
    wanted = RowSignSum(rows, orders, Kind.in_double(layout.minors), terms)
    expected = NumpyEngine().add_up(wanted, no_progress)
    tolerance = 1e-5 if layout.single else 1e-12
    assert np.abs(found[:, : expected.shape[1]] - expected).max() < tolerance * length


def test_blocks_span_small_shots_and_the_host_waits_only_for_the_result(install):
    cupy = install(Gpu(**FAST))
    open_cards(None)
    cupy.log.clear()
    assert_cpu_shots(6, 200, backend="cuda")
    assert walked(cupy) == [50] * 6
    kinds = [kind for kind, _, _ in cupy.log if kind in ("launch", "wait", "download")]
    assert set(kinds[:-2]) == {"launch"}


def test_blocks_span_one_long_shot_and_collisions_shorten_it(install):
    cupy = install(Gpu(**FAST))
    gb.permanent_minors(U[:19, :20], backend="cuda")
    gb.permanent_minors(U[[*range(15), 0, 0, 1, 1], :20], backend="cuda")
    assert walked(cupy) == [2**18 // 2**14, 2**12 * 4 * 4 // 2**14]


def test_launches_are_bounded_and_ctrl_c_is_heard_between_them(install):
    cupy, heard = install(Gpu()), []
    engine = selector.EngineSelector("cuda").select()

    def on_progress(done):
        heard.append(done)
        if len(heard) == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        engine.add_up(
            RowSignSum(U[None, :59, :60], (1,) + (2,) * 58, Kind.MINORS, range(2**58)), on_progress
        )
    layout = Layout.of(60)
    instructions = max(walked(cupy)) * layout.chunk_terms(4) * 14 * layout.width
    assert instructions <= sums.LAUNCH_SECONDS * engine.cards[0].peak()
    assert (len(walked(cupy)), len(entries(cupy, "wait"))) == (5, 3)
    assert heard == sorted(set(heard))


@pytest.mark.parametrize(("photons", "shots"), [(5, 90), (20, 1)])
def test_two_cards_share_a_batch_or_a_shot_by_their_speed(install, photons, shots):
    cupy = install(Gpu(kilohertz=5_000), Gpu(kilohertz=2_500))
    assert_cpu_shots(photons, shots, backend="cuda")
    assert sum(walked(cupy, 0)) > sum(walked(cupy, 1)) > sum(walked(cupy, 0)) / 8


def test_devices_chooses_the_cards(install):
    cupy = install(Gpu(), Gpu())
    assert_cpu_shots(4, 40, devices=[1])
    assert not entries(cupy, "launch", 0)


def test_batches_fit_the_free_memory(install):
    cupy = install(Gpu(memory=2_500_000, **FAST))
    assert_cpu_shots(8, 700, backend="cuda")
    assert not entries(cupy, "out of memory")


def test_batches_shrink_when_an_allocation_fails(install):
    cupy = install(Gpu(hidden=2**30 - 2_300_000, **FAST))
    assert_cpu_shots(8, 500, backend="cuda")
    assert entries(cupy, "out of memory")


def test_waves_shrink_when_an_allocation_fails(install):
    cupy = install(Gpu(**FAST))
    open_cards(None)[0].roots("complex128")
    cupy.gpus[0].memory = cupy.gpus[0].used + 9000
    assert_close(gb.permanent_minors(U[:19, :20], backend="cuda"), gb.permanent_minors(U[:19, :20]))
    assert entries(cupy, "out of memory")


def test_only_the_kernels_needed_are_compiled_and_each_once(install):
    cupy = install(Gpu())
    for _ in range(2):
        assert_cpu_shots(4, 5, backend="cuda")
    steps = "square", "permute", "gather<double>", Layout.of(4).kernel, "rescale", "draw<false>"
    assert entries(cupy, "compile") == list(steps)


def test_bits_repeat(backend):
    first, second = (gb.permanent_minors(U[:17, :18], backend=backend) for _ in range(2))
    np.testing.assert_array_equal(first, second)


def test_a_cupy_array_is_a_matrix(backend):
    import cupy

    with cupy.cuda.Device(0):
        on_card = cupy.asarray(U[:4, :4])
    assert_close(gb.permanent(on_card, backend=backend), gb.permanent(U[:4, :4]))


def test_auto_keeps_small_jobs_on_the_cpu_without_starting_cuda(install):
    cupy = install(Gpu(kilohertz=10**9))
    assert gb.sample(U, 10, shots=100).backend == "cpu"
    assert not cupy.log
    assert selector.EngineSelector().select(1e14).name == "cuda"
    assert selector.EngineSelector().select(1e5).name == "cpu"
    assert selector.EngineSelector("cpu").select(1e14).name == "cpu"


def test_auto_gives_large_jobs_to_the_gpu(install, monkeypatch):
    install(Gpu(kilohertz=10**9))
    monkeypatch.setattr(selector, "_COLD_SECONDS", 0)
    monkeypatch.setattr(selector, "_WARM_SECONDS", 0)
    assert_cpu_shots(5, 20)


def test_auto_keeps_a_stack_of_small_matrices_on_the_cpu(install, monkeypatch):
    cupy = install(Gpu(kilohertz=10**9))
    monkeypatch.setattr(selector, "_COLD_SECONDS", 0)
    monkeypatch.setattr(selector, "_WARM_SECONDS", 0)
    assert gb.permanent(np.ones((50, 6, 6))).tolist() == [720] * 50
    assert not cupy.log
    assert_close(gb.permanent(np.ones((2, 15, 15))), [math.factorial(15)] * 2)
    assert cupy.log


def test_auto_passes_over_a_card_far_slower_than_the_cpu(install):
    install(Gpu(capability=86))
    assert selector.EngineSelector().select(1e14).name == "cpu"


def test_auto_takes_the_gpu_only_where_it_beats_the_sweep(install, monkeypatch):
    cupy = install(Gpu(kilohertz=10**9))
    monkeypatch.setattr(selector, "_COLD_SECONDS", 0)
    monkeypatch.setattr(selector, "_WARM_SECONDS", 0)
    for photons in 60, 100:
        assert gb.sample(mesh(120, 4), photons).backend == "cpu"
    assert gb.permanent(np.tri(60, k=1)) == 2**59
    assert not cupy.log
    engine = selector.EngineSelector()
    gain = engine.select(1e14).work_per_second / selector.CpuEngine(None).work_per_second
    assert engine.select(1e10, 1e10 * gain / 2).name == "cuda"
    assert engine.select(1e10, 1e10 * gain * 2).name == "cpu"


def test_a_gpu_that_is_named_sums_with_signs_or_says_what_would_help(backend, tmp_path):
    matrix = scipy.linalg.block_diag(dense(16, 14), mesh(6, 2))
    found, expected = (gb.sample(matrix, shots=2, rng=1, backend=b) for b in (backend, "cpu"))
    assert (found.backend, found.modes.tolist()) == ("cuda", expected.modes.tolist())
    for call in (
        lambda: gb.Sampler(mesh(100, 4), backend=backend),
        lambda: gb.run(mesh(100, 4), dir=tmp_path / "run", backend=backend),
        lambda: gb.probability(mesh(100, 4), 100, [1] * 100, backend=backend),
        lambda: gb.permanent(np.tri(100, k=1), backend=backend),
    ):
        with pytest.raises(gb.InputError, match="CUDA engine has none.*backend='auto'"):
            call()
    assert not (tmp_path / "run").exists()


def test_a_piece_of_look_ahead_from_a_mixed_cluster_is_summed_on_the_host(backend):
    wanted = RowSignSum(U[None, :14, :11], (1,) + (2,) * 13, Kind.MOMENTS, range(2**10, 2**13))
    found = selector.EngineSelector(backend).select().add_up(wanted, no_progress)
    assert_close(found, NumpyEngine().add_up(wanted, no_progress))
