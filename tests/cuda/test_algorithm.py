"""Progressive sampling has no CUDA kernels, which the choice of algorithm and engine respects."""

import numpy as np
import pytest
from distributed import Client, LocalCluster

import gpuboson as gb

from ..circuits import every_other, loops
from .virtual_gpu import Gpu

LOOP = loops(100, 1), every_other(50)


def test_a_named_gpu_runs_only_algorithm_b(install, tmp_path):
    install(Gpu())
    for matrix in LOOP[0], LOOP[0][None]:
        assert gb.Sampler(matrix, LOOP[1], algorithm="fastest", backend="cuda").algorithm == "b"
        with pytest.raises(gb.InputError, match="runs on the CPU.*can run with algorithm='b'"):
            gb.sample(matrix, LOOP[1], algorithm="progressive", backend="cuda")
    gb.run(*LOOP, dir=tmp_path, algorithm="progressive")
    with pytest.raises(gb.InputError, match="runs on the CPU"):
        gb.run(dir=tmp_path, shots=2, devices=[0])


def test_fastest_counts_the_gpu_that_auto_would_take(install):
    install(Gpu(processors=128, kilohertz=10**9))
    job = loops(64, 1, 2, 4), every_other(32)
    choices = [gb.Sampler(*job, algorithm="fastest", backend=name) for name in ("auto", "cpu")]
    assert [sampler.algorithm for sampler in choices] == ["b", "progressive"]


@pytest.mark.slow
def test_workers_with_gpus_use_their_cpu_or_refuse(install, tmp_path):
    install(Gpu(kilohertz=10**9))
    cluster = LocalCluster(  # its worker shares this process, and so the virtual GPU
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        host="127.0.0.1",
        protocol="tcp",
        dashboard_address="127.0.0.1:0",
        silence_logs=50,
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        job = {"dir": tmp_path / "job", "rng": 1, "algorithm": "progressive", "client": client}
        with pytest.raises(gb.InputError, match="runs on the CPU"):
            gb.run(*LOOP, backend="cuda", **job)
        assert not (tmp_path / "job").exists()
        gb.run(*LOOP, shots=10**9, shard=(0, 10**7), **job)  # long enough to want a GPU
        job |= {"dir": tmp_path / "other", "algorithm": "fastest"}
        gb.run(*LOOP, shots=0, backend="cuda", **job)
    found = gb.load_samples(tmp_path / "job", partial=True)
    expected = gb.sample(*LOOP, shots=10, rng=1, algorithm="progressive")
    np.testing.assert_array_equal(found.modes[:10], expected.modes)
    assert (found.backend, gb.load_samples(tmp_path / "other").algorithm) == ("cpu", "b")
