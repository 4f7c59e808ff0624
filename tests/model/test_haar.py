import numpy as np
from scipy import stats

import gpuboson as gb


def test_it_is_unitary_and_its_columns_are_a_prefix():
    whole = gb.haar_unitary(30, rng=1)
    np.testing.assert_allclose(whole.conj().T @ whole, np.eye(30), atol=1e-14)
    np.testing.assert_allclose(gb.haar_unitary(30, columns=4, rng=1), whole[:, :4], atol=1e-14)


def test_entries_and_eigenphases_have_the_haar_distributions():
    """QR alone, without its phases put right, fails the second test."""
    rng = np.random.default_rng(1)
    stack = np.array([gb.haar_unitary(4, rng=rng) for _ in range(1000)])
    assert stats.kstest(abs(stack[:, 1, 2]) ** 2, stats.beta(1, 3).cdf).pvalue > 1e-3
    phases = np.angle(np.linalg.eigvals(stack)).ravel()
    assert stats.kstest(phases, stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-3
