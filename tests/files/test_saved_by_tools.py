"""Whatever pandas, json, NumPy and SciPy write gives the right answer, or an InputError."""

import random

import numpy as np
import pytest

import gpuboson as gb

from . import writers

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SEEDS = [range(25), pytest.param(range(25, 400), marks=pytest.mark.slow)]


def share_read(writer, seeds, make, check, path):
    """Returns the fraction of the files that are read, and asserts that none is misread."""
    read = 0
    for seed in seeds:
        rng = random.Random(f"{writer.__name__} {seed}")
        data = make(rng)
        writer(rng, data, path)
        try:
            assert check(data), f"seed {seed} is misread"
        except gb.InputError:
            continue
        read += 1
    return read / len(seeds)


@pytest.mark.parametrize("seeds", SEEDS, ids=len)
@pytest.mark.parametrize("writer", writers.MATRIX_WRITERS)
def test_matrices(writer, seeds, tmp_path):
    def check(u):
        found = gb.load_matrix(tmp_path / "u")
        return found.shape == u.shape and np.allclose(found, u, atol=1e-5)

    assert share_read(writer, seeds, writers.random_matrix, check, tmp_path / "u") > 0.7


@pytest.mark.parametrize("seeds", SEEDS, ids=len)
@pytest.mark.parametrize("writer", writers.EVENT_WRITERS)
def test_events(writer, seeds, tmp_path):
    def check(shots):
        return gb.load_samples(tmp_path / "e", modes=len(shots.matrix)).counts() == shots.counts()

    assert share_read(writer, seeds, writers.random_shots, check, tmp_path / "e") > 0.4
