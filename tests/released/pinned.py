"""Reads what a release recorded, and compares results with it."""

import dataclasses
import json
import pickle
import shutil
from pathlib import Path

import numpy as np

import gpuboson as gb


class Release:
    """The folder that one version wrote."""

    def __init__(self, version):
        self.folder = Path(__file__).with_name(version)
        self.shots = self.read("shots.json")

    def read(self, name):
        return json.loads((self.folder / name).read_text())

    def load(self, name):
        path = self.folder / name
        is_pickle = path.suffix == ".pickle"
        return pickle.loads(path.read_bytes()) if is_pickle else gb.load_samples(path)

    def copy_of_run(self, name, tmp_path):
        return shutil.copytree(self.folder / f"{name}-run", tmp_path / name)

    def assert_rows(self, found, name, rows=slice(None), tolerance=1e-9):
        pinned = self.shots[name]
        np.testing.assert_array_equal(found.modes, np.array(pinned["modes"])[rows])
        for member in "inputs", "probabilities":
            if pinned[member] is None:
                assert getattr(found, member) is None
            else:
                expected = np.array(pinned[member])[rows]
                np.testing.assert_allclose(getattr(found, member), expected, rtol=tolerance)

    def assert_shots(self, found, name, tolerance=1e-9):
        self.assert_rows(found, name, tolerance=tolerance)
        assert found.trials == self.shots[name]["trials"]

    def assert_csv_opens_and_is_written_identically(self, stem, layout, tmp_path):
        path, pinned = self.folder / f"{stem}-{layout}.csv", self.load(f"{stem}.npz")
        found = gb.load_samples(path, modes=len(pinned.matrix))
        for member in "occupations", "inputs", "probabilities":
            np.testing.assert_array_equal(getattr(found, member), getattr(pinned, member))
        pinned.save(tmp_path / "again.csv", format=layout)
        assert (tmp_path / "again.csv").read_bytes() == path.read_bytes()


def assert_holds_the_job(found, job):
    job = dict(job)
    state = job.pop("input_state")
    if isinstance(state, int):
        np.testing.assert_array_equal(found.input_state, np.arange(job["matrix"].shape[1]) < state)
    else:
        assert found.input_state == state
    np.testing.assert_allclose(found.matrix, job.pop("matrix"), atol=1e-13)
    assert (found.seed, found.first_shot, found.backend) == (job.pop("rng"), 0, "cpu")
    stored, given = (
        found.settings.get("noise", gb.Noise()).overlaps,
        job.get("noise", gb.Noise()).overlaps,
    )
    if given is not None:  # they are a matrix product, whose last bits depend on the CPU
        np.testing.assert_allclose(stored, given, rtol=0, atol=1e-14)
        job["noise"] = dataclasses.replace(job["noise"], overlaps=stored)
    assert {**found.settings, "shots": job["shots"]} == job


def with_copies(samples, tmp_path):
    """Returns the samples, and copies that were saved and loaded in the current formats."""
    samples.save(tmp_path / "again.npz")
    return samples, gb.load_samples(tmp_path / "again.npz"), pickle.loads(pickle.dumps(samples))


def edit_checkpoint(path, member, change):
    with np.load(path) as archive:
        members = dict(archive)
    np.savez(path, **{**members, member: change(members[member])})
