"""Inputs that exceed a limit are refused, and the memory checks count what is really allocated."""

import functools
import gzip
import resource
import sys
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.sparse

import gpuboson as gb
from gpuboson._base import memory

from ..processes import environment, finish, start

CAP = 4 * 10**9


def chip(modes, photons):
    return gb.haar_unitary(modes, columns=photons, rng=1)


def shots(modes, photons, count):
    return gb.sample(chip(modes, photons), shots=count, rng=1)


def with_its_job(function, samples, **keywords):
    return lambda: function(samples.matrix, None, samples, **keywords)


# Each prepares a call that takes some tens of megabytes.
CALLS = {
    "counts of many modes": lambda: shots(400, 5, 5000).counts,
    "counts of many outcomes": lambda: shots(30, 8, 40_000).counts,
    "occupations": lambda: functools.partial(getattr, shots(3, 2, 10**6), "occupations"),
    "correlations": lambda: lambda: gb.correlations(chip(1000, 5)),
    "distribution": lambda: lambda: gb.distribution(chip(18, 5)),
    "probability": lambda: with_its_job(gb.probability, shots(50, 4, 300_000)),
    "a sparse matrix": lambda: lambda: gb.sample(scipy.sparse.eye(1200, dtype=complex), 2),
    "scattershot": lambda: lambda: gb.sample(chip(9, 9), gb.Scattershot(6), shots=2 * 10**6),
    "validate": lambda: with_its_job(gb.validate, shots(12, 4, 10**6), budget=5, rng=1),
}


@pytest.mark.parametrize(
    "name",
    [name if "counts" in name else pytest.param(name, marks=pytest.mark.slow) for name in CALLS],
)
def test_the_peak_is_about_what_was_checked(name, monkeypatch):
    gb.validate, gb.probability, gb.correlations, gb.distribution  # noqa: B018 (imports them)
    call, checked, real = CALLS[name](), [], memory.check_fits

    def record(size, what, remedy):
        checked.append(tracemalloc.get_traced_memory()[0] + size)

    for path, module in list(sys.modules.items()):
        if path.startswith("gpuboson.") and vars(module).get("check_fits") is real:
            monkeypatch.setattr(module, "check_fits", record)
    tracemalloc.start()
    try:
        call()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    allowance = 1.5 if name == "scattershot" else 1.1  # for one batch of trials, which is bounded
    assert max(checked) / 3 < peak < allowance * max(checked)


def test_what_the_process_holds_counts_against_the_limit():
    before = memory.memory_left()
    held = np.ones(10**8, np.uint8)
    assert before - memory.memory_left() == pytest.approx(held.nbytes, rel=0.2)
    with pytest.raises(gb.InputError, match="left of its"):
        memory.check_fits(memory.memory_bytes() - held.nbytes, "it", "use less")


@pytest.mark.parametrize("count", [2**63, 10**400, 10**5000], ids=["2^63", "10^400", "10^5000"])
def test_huge_counts_are_refused_in_a_short_message(count, tmp_path):
    for call in (
        lambda: gb.sample([[1]], shots=count),
        lambda: gb.run([[1]], dir=tmp_path, shots=count),
        lambda: gb.estimate([[1]], shots=count),
        lambda: gb.sample([[1]], count),
        lambda: gb.haar_unitary(count),
    ):
        with pytest.raises(gb.InputError, match=r"^.{9,40} 10\^\d+.{9,90}$"):
            call()


def test_a_sparse_matrix_is_refused_before_it_is_made_dense():
    with pytest.raises(gb.InputError, match="only the columns"):
        gb.sample(scipy.sparse.coo_array((10**5, 10**7)), 2)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("oversized")
    for width in 1, 2, 4:
        with h5py.File(folder / f"{width}.h5", "w") as file:
            file.create_dataset("a", (2**27, width), "i1", chunks=True)
    np.save(folder / "empty.npy", np.zeros((10**9, 0)))
    for megabytes in 100, 400:
        text = gzip.compress(b"0 2\n1 3\n" * 1_250_000)
        (folder / f"{megabytes}.txt.gz").write_bytes(text * (megabytes // 10))
    return folder


def capped(folder, *words, **options):
    process = start(
        *words,
        cwd=folder,
        env=environment(OPENBLAS_NUM_THREADS="1"),  # each of its threads takes address space
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP)),
        **options,
    )
    return finish(process)


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        *(f"sample {name} --photons 1" for name in ("1.h5", "4.h5", "empty.npy", "100.txt.gz")),
        *(
            f"validate --haar 6 --photons 2 {name}"
            for name in ("1.h5", "2.h5", "4.h5", "empty.npy", "400.txt.gz")
        ),
        "marginal --haar 600 --photons 500 --modes " + ",".join(map(str, range(400))),
        *(f"sample --haar 6 --shots {count}" for count in ("1" + "0" * 400, "9" * 5000, "1e400")),
    ],
    ids=lambda line: line[:45],
)
def test_oversized_inputs_are_refused_under_a_cap(files, line):
    status, out, err = capped(files, *line.split())
    assert (status, out, err.count("\n")) == (2, "", 1), err
    assert "limit" in err or "would take" in err


@pytest.mark.slow
def test_events_that_fit_under_the_cap_are_read(files):
    code = "import gpuboson as gb; print(len(gb.load_samples('100.txt.gz', modes=6)))"
    assert capped(files, code=code) == (0, "25000000\n", "")
