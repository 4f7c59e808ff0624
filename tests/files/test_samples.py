import csv
import os

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._base import native

from ..oracles import unitary

U = unitary(6, 1)


@pytest.fixture
def result():
    return gb.sample(U, [2, 0, 1, 0, 0, 0], shots=40, rng=2**80)


def test_occupations_and_counts_describe_the_modes(result):
    expected = [np.bincount(row, minlength=6).tolist() for row in result.modes]
    assert result.occupations.tolist() == expected
    assert result.counts() == {tuple(row): expected.count(row) for row in expected}
    assert (len(result), result.trials) == (40, 40)


def test_an_npz_file_holds_all_that_repeats_the_run(result, tmp_path):
    result.save(tmp_path / "shots.npz")
    loaded = gb.load_samples(tmp_path / "shots.npz")
    again = gb.sample(loaded.matrix, loaded.input_state, shots=len(loaded), rng=loaded.seed)
    for other in result, again:
        np.testing.assert_array_equal(loaded.modes, other.modes)
        np.testing.assert_array_equal(loaded.probabilities, other.probabilities)
    assert (loaded.backend, loaded.trials) == ("cpu", 40)


def test_a_file_of_version_1_opens_with_all_its_fields(tmp_path):
    """The file is written here from docs/files.md, so it does not change with the writer."""
    members = {
        "format_version": 1,
        "gpuboson_version": "0.1.0",
        "matrix": np.eye(3, 2, dtype=complex),
        "input_state": np.array([1, 1], np.int32),
        "mode_count": 3,
        "settings": "{}",
        "seed": "12",
        "first_shot": 5,
        "trials": 1,
        "backend": "cpu",
        "modes": np.array([[0, 1]], np.int32),
        "probabilities": [1.0],
    }
    np.savez(tmp_path / "old.npz", **members)
    old = gb.load_samples(tmp_path / "old.npz")
    assert (old.counts(), old.seed, old.first_shot) == ({(1, 1, 0): 1}, 12, 5)
    np.savez(tmp_path / "new.npz", **{**members, "format_version": 99})
    with pytest.raises(gb.InputError, match="version 99.*upgrade"):
        gb.load_samples(tmp_path / "new.npz")


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("layout", ["modes", "occupations"])
def test_csv_is_plain_and_loses_no_digit(result, tmp_path, layout, compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr(native, "module", None)
    result.save(tmp_path / "shots.csv", format=layout)
    header, *rows = csv.reader((tmp_path / "shots.csv").read_text().splitlines())
    assert header[-1] == "probability"
    assert [list(map(int, row[:-1])) for row in rows] == getattr(result, layout).tolist()
    loaded = gb.load_samples(tmp_path / "shots.csv", modes=6)
    np.testing.assert_array_equal(loaded.occupations, result.occupations)
    np.testing.assert_array_equal(loaded.probabilities, result.probabilities)


@pytest.mark.parametrize("name", ["a.npz", "a.csv"])
@pytest.mark.parametrize(("photons", "shots"), [(0, 3), (2, 0)])
def test_empty_results_come_back(tmp_path, name, photons, shots):
    gb.sample(U, photons, shots=shots).save(tmp_path / name)
    assert gb.load_samples(tmp_path / name).modes.shape == (shots, photons)


@pytest.mark.parametrize("name", ["a.npz", "a.csv"])
def test_a_failed_write_leaves_the_old_file(result, tmp_path, name, monkeypatch):
    def full(_):
        raise OSError("no space left")

    (tmp_path / name).write_text("precious")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        result.save(tmp_path / name)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "precious"}


def test_a_damaged_file_is_refused(result, tmp_path):
    path = tmp_path / "a.npz"
    result.save(path)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(gb.InputError, match="a.npz.*damaged"):
        gb.load_samples(path)


def test_a_csv_file_of_modes_needs_their_number_for_occupations(result, tmp_path):
    result.save(tmp_path / "a.csv")
    with pytest.raises(gb.InputError, match="modes=M"):
        gb.load_samples(tmp_path / "a.csv").counts()
    with pytest.raises(gb.InputError, match="only 2 modes"):
        gb.load_samples(tmp_path / "a.csv", modes=2)


@pytest.mark.parametrize("name", ["a.npz", "modes.csv", "occupations.csv"])
def test_a_real_devices_shots_come_back(tmp_path, name):
    settings = {
        "lossy": True,
        "noise": gb.Noise(g2=0.1, transmittance=np.linspace(0.5, 1, 6)),
        "detectors": gb.Detectors(0.9, 0.01),
        "postselect": gb.PostSelect(heralds={2: 0}),
    }
    result = gb.sample(0.9 * U, gb.Scattershot(2, [1, 3, 4]), shots=50, rng=1, **settings)
    result.save(tmp_path / name, format="occupations" if "occ" in name else "modes")
    loaded = gb.load_samples(tmp_path / name, modes=6)
    np.testing.assert_array_equal(loaded.occupations, result.occupations)
    np.testing.assert_array_equal(loaded.inputs, result.inputs)
    assert loaded.probabilities is None
    if name == "a.npz":
        assert (loaded.settings, loaded.input_state) == (settings, result.input_state)
        assert loaded.trials == result.trials


@pytest.mark.parametrize("layout", ["modes", "occupations"])
@pytest.mark.parametrize("shots", [0, 4])
def test_a_real_devices_shots_of_no_photons_come_back(tmp_path, layout, shots):
    gb.sample(U, 0, shots=shots, noise=gb.Noise(0.5)).save(tmp_path / "a.csv", format=layout)
    assert gb.load_samples(tmp_path / "a.csv", modes=6).occupations.tolist() == [[0] * 6] * shots


def test_the_empty_lines_that_version_0_1_wrote_are_shots_of_no_photons(tmp_path):
    (tmp_path / "a.csv").write_bytes(b"\n" * 5)
    with pytest.warns(UserWarning, match="4 shots of no photons"):
        assert gb.load_samples(tmp_path / "a.csv").modes.shape == (4, 0)


@pytest.mark.parametrize("seed", range(40))
def test_all_that_we_write_as_csv_reads_back(tmp_path, seed):
    """Uses few modes, photons and shots, because such tables are the most ambiguous."""
    rng = np.random.default_rng(seed)
    modes, shots = rng.choice([1, 2, 3, 4, 12]), rng.choice([1, 2, 5, 30])
    state = gb.Scattershot(rng.integers(modes + 1)) if seed % 3 == 0 else rng.integers(0, 3, modes)
    settings = [{}, {"noise": gb.Noise(0.4)}, {"detectors": gb.Detectors(0.5, 0.1)}][
        rng.integers(3)
    ]
    result = gb.sample(unitary(modes, seed), state, shots=shots, rng=seed, **settings)
    for layout in "modes", "occupations":
        result.save(tmp_path / "a.csv", format=layout)
        for given in {modes, modes if layout == "modes" else None}:
            loaded = gb.load_samples(tmp_path / "a.csv", modes=given)
            np.testing.assert_array_equal(loaded.occupations, result.occupations)
            np.testing.assert_array_equal(loaded.probabilities, result.probabilities)
            assert np.size(loaded.inputs) < 2 or np.array_equal(loaded.inputs, result.inputs)
