"""Jobs at the stated size limits run, and larger ones are refused before they use memory."""

import math
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from scipy.stats import binom

import gpuboson as gb

from ..oracles import SPLITTER, splitter_distribution


@pytest.mark.parametrize(
    ("state", "outcome"),
    [([512, 0], [230, 130]), pytest.param([200, 200], [180, 100], marks=pytest.mark.slow)],
)
def test_an_outcome_with_loss_whose_permanent_has_over_512_rows(state, outcome):
    expected = math.fsum(
        p * binom.pmf(outcome, arrivals, [0.9, 0.5]).prod()
        for arrivals, p in splitter_distribution(*state).items()
    )
    found = gb.probability(SPLITTER, state, outcome, detectors=gb.Detectors([0.9, 0.5]))
    assert found == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.slow
def test_internal_states_may_make_over_a_million_rows():
    matrix = gb.haar_unitary(95_326, columns=11, rng=1)
    noise = gb.Noise(visibilities=np.full((11, 11), 0.9))
    by_cpu, by_numpy = (gb.sample(matrix, rng=1, noise=noise, backend=b) for b in ("cpu", "numpy"))
    np.testing.assert_array_equal(by_cpu.modes, by_numpy.modes)


@pytest.mark.parametrize(
    "call",
    [
        lambda: gb.permanent(np.broadcast_to(np.ones((8, 8)), (10**8, 8, 8))),
        lambda: gb.permanent(np.broadcast_to(1j, (10**6, 10**6, 0, 0))),
        lambda: gb.permanent(scipy.sparse.identity(10_000)),
        lambda: gb.permanent(scipy.sparse.csr_matrix((5, 10**7))),
        lambda: gb.permanent_minors(scipy.sparse.eye(10_000, 10_001)),
        lambda: gb.probability(SPLITTER, 2, np.broadcast_to([1, 1], (10**11, 2))),
        lambda: gb.marginal_probability(SPLITTER, 2, np.broadcast_to([0, 1], (10**11, 2))),
        lambda: gb.sample(SPLITTER, np.broadcast_to(1, 10**10)),
        lambda: gb.sample(SPLITTER, range(10**30)),
        lambda: gb.binned_distribution(SPLITTER, 2, [range(10**10)]),
        lambda: gb.Noise(visibilities=np.broadcast_to(1.0, (10**5, 10**5))),
        lambda: gb.Detectors(np.broadcast_to(1.0, 10**10)),
        lambda: gb.Scattershot(2, range(10**10)),
    ],
)
def test_an_oversized_argument_is_refused_before_it_is_copied(call, monkeypatch):
    monkeypatch.setattr("gpuboson._base.memory.memory_left", lambda: 10**10)
    tracemalloc.start()
    try:
        with pytest.raises(gb.InputError, match="memory|limit is 512|shape"):
            call()
        assert tracemalloc.get_traced_memory()[1] < 10**8
    finally:
        tracemalloc.stop()
