"""Overlaps, pixels and ``detected`` in sample files, pickles and run folders."""

import json
import pickle

import numpy as np
import pytest

import gpuboson as gb

from .. import devices
from ..devices import THREE, U

MATRIX, STATE, KEYWORDS = devices.arguments("everything")
KEYWORDS |= {"postselect": gb.PostSelect(detected=(2, None), heralds={1: 1})}
TRIALS_BEYOND_INT64 = {
    "noise": gb.Noise(transmittance=1e-20),
    "postselect": gb.PostSelect(detected=3),
}
JOBS = [(MATRIX, STATE, KEYWORDS), (U, THREE, TRIALS_BEYOND_INT64)]


def assert_same(found, expected):
    assert np.array_equal(found.modes, expected.modes)
    assert found.settings == expected.settings
    assert found.trials == expected.trials


@pytest.mark.parametrize(("matrix", "state", "keywords"), JOBS)
def test_files_and_pickles_hold_the_settings(matrix, state, keywords, tmp_path):
    sampler = gb.Sampler(matrix, state, rng=1, **keywords)
    result = sampler.sample(50)
    result.save(tmp_path / "s.npz")
    assert_same(gb.load_samples(tmp_path / "s.npz"), result)
    assert_same(pickle.loads(pickle.dumps(result)), result)
    assert_same(pickle.loads(pickle.dumps(sampler)).sample(9), sampler.sample(9))


@pytest.mark.parametrize(("matrix", "state", "keywords"), JOBS)
def test_a_run_folder_is_continued(matrix, state, keywords, tmp_path):
    for shots in 20, 50:
        gb.run(matrix, state, shots=shots, dir=tmp_path, rng=1, **keywords)
    expected = gb.sample(matrix, state, shots=50, rng=1, **keywords)
    assert_same(gb.load_samples(tmp_path), expected)


def test_a_run_folder_refuses_other_overlaps(tmp_path):
    keywords = {"shots": 3, "dir": tmp_path}
    gb.run(U, THREE, noise=gb.Noise(overlaps=devices.OVERLAPS), **keywords)
    with pytest.raises(gb.InputError, match="the overlaps differ"):
        gb.run(U, THREE, noise=gb.Noise(overlaps=devices.OVERLAPS.conj()), **keywords)


@pytest.mark.parametrize(
    ("keywords", "version"),
    [
        ({"noise": gb.Noise(0.9), "postselect": gb.PostSelect(min_photons=1)}, 1),
        ({"noise": gb.Noise(visibilities=devices.VISIBILITIES)}, 2),
        ({"detectors": gb.Detectors(pixels=2)}, 2),
        ({"postselect": gb.PostSelect(detected=3)}, 2),
    ],
)
def test_only_the_later_settings_need_the_later_formats(keywords, version, tmp_path):
    gb.run(U, THREE, shots=3, dir=tmp_path / "run", **keywords)
    gb.load_samples(tmp_path / "run").save(tmp_path / "s.npz")
    assert json.loads((tmp_path / "run/manifest.json").read_text())["format_version"] == version
    with np.load(tmp_path / "s.npz") as stored:
        assert stored["format_version"] == version
