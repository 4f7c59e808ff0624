"""What the tests of the CUDA engine share."""

import re

import numpy as np

import gpuboson as gb

from ..oracles import unitary
from .virtual_gpu import entries

U = unitary(200, 1)
FAST = {"kilohertz": 1_500_000}  # on such a card the tests' sums are short: the host never waits


def assert_cpu_shots(
    photons, shots, matrix=U, precision="double", devices=None, backend="auto", threads=None, **job
):
    """Checks that a job runs on the GPU and gives the CPU's shots. Returns the GPU's result."""
    engine = {"backend": backend, "precision": precision, "devices": devices, "threads": threads}
    found = gb.sample(matrix, photons, shots=shots, rng=1, **job, **engine)
    assert found.backend == "cuda"
    expected = gb.sample(matrix, photons, shots=shots, rng=1, backend="cpu", **job)
    np.testing.assert_array_equal(found.modes, expected.modes)
    if expected.probabilities is not None:
        tolerance = 1e-3 if precision == "mixed" else 1e-9
        np.testing.assert_allclose(found.probabilities, expected.probabilities, rtol=tolerance)
    return found


def blocks_of(driver, prefix, device=None):
    """Returns the number of blocks in each launch of the kernels whose names have this prefix."""
    return [one.blocks for one in entries(driver, "launch", device) if one.name.startswith(prefix)]


def planted(source, right, wrong):
    """Returns the source with its first `right` replaced. A space matches any white space."""
    pattern = r"\s+".join(map(re.escape, right.split()))
    changed, count = re.subn(pattern, lambda _: wrong, source, count=1)
    assert count == 1
    return changed
