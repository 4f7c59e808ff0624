"""Which cards a process may use: none after a fork, and only its own as a worker of dask-cuda."""

import contextlib
import multiprocessing
import sys
import warnings

import pytest
from distributed import Client

import gpuboson as gb
from gpuboson._engines import selector
from gpuboson._engines.cuda import probe

from ..processes import ROOT
from ..runs.test_dask import local_cluster
from .common import U
from .virtual_gpu import Gpu, connect, entries

# From Python 3.12 on, a process that has threads is warned when it forks.
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")

FORK = multiprocessing.get_context("fork")
REMEDY = "forked from one that had already started it; spawn"


def outcome_of(call):
    """Returns the engine and the modes of a call's shots, or its error; and then its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            shots = call()
            result = shots.backend, shots.modes.tolist()
        except gb.BackendError as error:
            result = str(error)
    return result, [str(one.message) for one in caught]


def in_forked_child(call):
    """Returns the outcome of a call in a child, which inherits its objects and unpickles none."""
    ours, theirs = FORK.Pipe()
    child = FORK.Process(target=lambda: theirs.send(outcome_of(call)))
    child.start()
    theirs.close()
    try:
        assert ours.poll(60), "the child hangs"
        return ours.recv()
    finally:
        child.kill()
        child.join()


@pytest.fixture
def _gpu_wins(install, monkeypatch):
    """Gives the machine a card to which "auto" gives even the smallest job."""
    install(Gpu(kilohertz=10**9))
    monkeypatch.setattr(selector, "_COLD_SECONDS", -1)
    monkeypatch.setattr(selector, "_WARM_SECONDS", 0)
    monkeypatch.setattr(selector.CpuEngine, "seconds", lambda *_: 10.0)


JOBS = {
    "plain": {"matrix": U},
    "noisy": {"matrix": U, "noise": gb.Noise(0.9)},
    "stack": {"matrix": [U, U[::-1]]},
}


@pytest.mark.usefixtures("_gpu_wins")
@pytest.mark.parametrize("job", JOBS)
def test_an_inherited_sampler_goes_on_with_the_same_shots_on_the_cpu(job):
    sampler = gb.Sampler(**JOBS[job], input_state=5, rng=1)
    assert sampler.sample(20).backend == "cuda"
    (backend, modes), (warning,) = in_forked_child(lambda: sampler.sample(20))
    assert backend == "cpu"
    assert REMEDY in warning
    assert outcome_of(lambda: sampler.sample(20)) == (("cuda", modes), [])


@pytest.mark.usefixtures("_gpu_wins")
@pytest.mark.parametrize("keywords", [{"backend": "cuda"}, {"devices": [0]}])
def test_an_inherited_cuda_sampler_says_why_it_cannot_run(keywords):
    sampler = gb.Sampler(U, 5, rng=1, **keywords)
    sampler.sample(20)
    assert REMEDY in in_forked_child(sampler.sample)[0]


@pytest.mark.usefixtures("_gpu_wins")
def test_a_pool_reports_that_and_does_not_hang():
    sampler = gb.Sampler(U, 5, backend="cuda")
    with FORK.Pool(1) as pool, pytest.raises(gb.BackendError, match=REMEDY):
        pool.apply_async(sampler.sample).get(60)


@pytest.mark.usefixtures("_gpu_wins")
@pytest.mark.parametrize("parent", ["sampled", "counted the cards", "used CuPy"])
def test_a_new_job_in_a_forked_child_falls_back_or_says_why_it_cannot(parent):
    import cupy

    {
        "sampled": lambda: gb.sample(U, 5, backend="cuda"),
        "counted the cards": probe.count_cards,
        "used CuPy": lambda: cupy.asnumpy(cupy.zeros(1)),
    }[parent]()
    expected = gb.sample(U, 5, shots=20, rng=1, backend="cpu").modes.tolist()
    found, (warning,) = in_forked_child(lambda: gb.sample(U, 5, shots=20, rng=1))
    assert found == ("cpu", expected)
    assert REMEDY in warning
    assert REMEDY in in_forked_child(lambda: gb.sample(U, 5, backend="cuda"))[0]


@pytest.mark.usefixtures("_gpu_wins")
def test_a_child_that_is_forked_before_cuda_starts_uses_the_gpu():
    expected = gb.sample(U, 5, shots=20, rng=1, backend="cpu").modes.tolist()
    assert in_forked_child(lambda: gb.sample(U, 5, shots=20, rng=1)) == (("cuda", expected), [])


# dask-cuda itself needs NVIDIA's driver. Both its LocalCUDACluster and `dask cuda worker` start
# ordinary workers with this preload (version 26.10).
AS_DASK_CUDA = {"preload": ["dask_cuda.initialize"]}


@pytest.fixture
def _dask_cuda(tmp_path, monkeypatch):
    """Installs an empty package of that name, and imports it, as dask-cuda's client does."""
    (tmp_path / "dask_cuda").mkdir()
    (tmp_path / "dask_cuda" / "initialize.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    __import__("dask_cuda.initialize")
    yield
    del sys.modules["dask_cuda"], sys.modules["dask_cuda.initialize"]


@contextlib.contextmanager
def client_of(**options):
    with local_cluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def cards_with_a_context():
    return [one.device for one in connect().log if one.what == "context"]


@pytest.mark.usefixtures("_dask_cuda")
@pytest.mark.parametrize(
    ("options", "devices", "cards"),
    [(AS_DASK_CUDA, None, [0]), (AS_DASK_CUDA, [1, 2], [1, 2]), ({}, None, [0, 1, 2])],
    ids=["dask-cuda", "named devices", "plain Dask"],
)
def test_a_users_task_takes_only_the_card_of_its_dask_cuda_worker(install, options, devices, cards):
    install(Gpu(), Gpu(), Gpu())
    with client_of(workers=1, processes=False, **options) as client:
        client.submit(gb.sample, U, 3, backend="cuda", devices=devices).result()
    assert cards_with_a_context() == cards
    assert len(probe.open_cards(None)) == 3  # the worker has gone


PLUG_IN = f"""if True:
    import sys
    sys.path.append({str(ROOT)!r})
    from tests.cuda.virtual_gpu import Gpu, allow_several_cards, plug
    allow_several_cards()
    plug(Gpu(), Gpu())
"""


@pytest.mark.slow
@pytest.mark.usefixtures("_dask_cuda")
def test_in_a_run_each_worker_process_of_dask_cuda_takes_its_own_card(install, tmp_path):
    """This process has only imported dask-cuda, and so keeps all its cards."""
    driver = install(Gpu(), Gpu())
    with client_of(workers=2, preload=[PLUG_IN, *AS_DASK_CUDA["preload"]]) as client:
        gb.run(U, 5, shots=30, rng=1, dir=tmp_path / "run", client=client, backend="cuda")
        client.run(gb.sample, U, 3, backend="cuda")  # in case the run needed only one worker
        assert list(client.run(cards_with_a_context).values()) == [[0], [0]]
        assert not entries(driver, "context")
        assert len(probe.open_cards(None)) == 2
    expected = gb.sample(U, 5, shots=30, rng=1, backend="cpu")
    assert gb.load_samples(tmp_path / "run").modes.tolist() == expected.modes.tolist()
