"""The vanishing moments of a look-ahead sum reveal a fault, and no shot comes from a faulty sum."""

import collections
import dataclasses
import functools

import numpy as np
import pytest
import scipy.linalg

import gpuboson as gb
from gpuboson._base.progress import no_progress
from gpuboson._engines.cpu import CpuBatch, CpuEngine
from gpuboson._engines.look_ahead_sums import look_ahead_rounding
from gpuboson._engines.numpy_engine import NumpyEngine, NumpyMatrix
from gpuboson._sums import look_ahead

from ..engines.test_mixed import KINDS
from ..oracles import unitary

JOB = {"matrix": unitary(300, 1)[:, :18], "shots": 3, "rng": 2}
RANGE = range(5 * 2**10, 6 * 2**10)  # 1/128 of the terms of the last look-ahead sum

# Each fault returns a corrupted sum, given the correct one and the part of it from `RANGE`.
FAULTS = {
    "a range is dropped": lambda sums, part: sums - part,
    "a range is counted twice": lambda sums, part: sums + part,
    "a range is off by a millionth": lambda sums, part: sums + 1e-6 * part,
    "a range is not a number": lambda sums, part: sums + np.nan,
    "a range overflows": lambda sums, part: sums + np.where(np.arange(len(sums)) % 2, np.inf, 0),
}


@functools.cache
def correct_shots(backend):
    """Call it before a fault is injected."""
    return gb.sample(**JOB, backend=backend)


@pytest.fixture
def inject(monkeypatch):
    """Corrupts the first shot of the next `times` sums that end at stage 18, on both engines."""

    def inject(fault, times):
        corrupted = []

        def corrupt(sums, requested):
            if requested.stage == 18 and len(corrupted) < times:
                corrupted.append(requested.kind)
                part = CpuEngine(1).add_up(requested.over(RANGE), no_progress)
                sums[0] = FAULTS[fault](sums[0], part[0])
            return sums

        def add_up(engine, requested, on_progress, real=NumpyEngine.add_up):
            return corrupt(real(engine, requested, on_progress), requested)

        def sum_look_ahead(batch, modes, last, float32, on_progress, real=CpuBatch.sum_look_ahead):
            found = real(batch, modes, last, float32, on_progress)
            rows = JOB["matrix"][modes[:, :, None], batch._columns[:, None, :last]]
            requested, _ = look_ahead.balanced_sum(rows, float32)
            return dataclasses.replace(found, sums=corrupt(found.sums, requested))

        monkeypatch.setattr(NumpyEngine, "add_up", add_up)
        monkeypatch.setattr(CpuBatch, "sum_look_ahead", sum_look_ahead)
        return corrupted

    return inject


@pytest.mark.parametrize("fault", FAULTS)
def test_a_transient_fault_is_retried_and_reported(host_backend, inject, fault):
    expected = correct_shots(host_backend)
    inject(fault, times=1)
    with pytest.warns(UserWarning, match="to 18 failed its own check, and passed"):
        found = gb.sample(**JOB, backend=host_backend)
    np.testing.assert_array_equal(found.modes, expected.modes)
    np.testing.assert_allclose(found.probabilities, expected.probabilities, rtol=1e-12)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_persistent_fault_is_an_error_after_one_retry(host_backend, inject, fault):
    corrupted = inject(fault, times=9)
    with pytest.raises(gb.BackendError, match="to 18 failed its own check twice"):
        gb.sample(**JOB, backend=host_backend)
    assert len(corrupted) == 2


@pytest.mark.parametrize("fault", [name for name in FAULTS if "millionth" not in name])
def test_a_fault_in_float32_causes_a_retry_in_double(inject, fault):
    expected = gb.sample(**JOB)
    (_, *others) = gb.sample(**JOB, precision="mixed").probabilities
    corrupted = inject(fault, times=1)
    found = gb.sample(**JOB, precision="mixed")
    assert corrupted[0].float32
    np.testing.assert_array_equal(found.modes, expected.modes)
    assert found.probabilities[0] == pytest.approx(expected.probabilities[0], rel=1e-12, abs=0)
    assert found.probabilities[1:].tolist() == others


def test_without_the_check_a_dropped_range_changes_the_result(inject, monkeypatch):
    expected = gb.sample(**JOB).probabilities[0]
    inject("a range is dropped", times=1)
    monkeypatch.setattr("gpuboson._engines.look_ahead_sums.FAULT_MARGIN", 1e100)
    assert gb.sample(**JOB).probabilities[0] != pytest.approx(expected, rel=1e-3, abs=0)


# Jobs without any injected fault.
SOUND = {name: job for name, job in KINDS.items() if name != "bunched"} | {
    "the identity": (np.eye(16), None),
    "real": (scipy.linalg.orth(unitary(200, 1).real[:, :16]), None),
}


@pytest.mark.usefixtures("_free_look_ahead")
@pytest.mark.parametrize("name", SOUND)
def test_correct_sums_stay_far_below_the_limit(fast_backend, name, look_ahead_sums):
    gb.sample(*SOUND[name], shots=12, rng=1, backend=fast_backend)
    assert max(one.vanishing_over_rounding().max() for one in look_ahead_sums) < 40


@pytest.mark.usefixtures("_free_look_ahead")
@pytest.mark.parametrize("name", SOUND)
def test_the_error_estimate_in_float32_has_a_wide_margin(fast_backend, name, monkeypatch):
    """The vector engine's error estimates must also agree with the NumPy engine's."""
    shares = []

    def flag_uncertain_draws(batch, k, minors, errors, real=CpuBatch.flag_uncertain_draws):
        sums = batch._look_ahead_sums
        rounding = look_ahead_rounding(sums.last, 1)
        reference = NumpyMatrix(NumpyEngine(), np.asarray(SOUND[name][0], complex))
        twin = reference.start(batch._plan, batch._columns, batch._uniforms)
        for shot, (earlier, modes) in enumerate(zip(sums.modes, batch.drawn(k - 1), strict=True)):
            new = collections.Counter(modes) - collections.Counter(earlier)
            twin._modes[shot, : k - 1] = [*earlier, *new.elements()]
        _, expected = twin.look_ahead_minors(k, sums, sums.noise(rounding), rounding)
        np.testing.assert_allclose(errors, expected, rtol=1e-9)
        true_errors = abs(minors - batch.double_minors(k, no_progress)) ** 2
        shares.extend(true_errors.sum(axis=1) / errors.sum(axis=1))
        return real(batch, k, minors, errors)

    monkeypatch.setattr(CpuBatch, "flag_uncertain_draws", flag_uncertain_draws)
    monkeypatch.setattr(CpuBatch, "tries_float", lambda batch, k: k > 12)
    gb.sample(*SOUND[name], shots=12, rng=1, backend=fast_backend, precision="mixed")
    assert len(shares) >= 48
    assert max(shares) < 1 / 5**2
