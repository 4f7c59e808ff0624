"""What a release gave its users stays theirs: its shots, its files, its names and its flags.

The folder 0.1.0 was written by that version: through make.py and sparse_jobs.py, but for
extended-run. A failure here is a broken promise, so mend the code and never the fixture.
"""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import gpuboson as gb

from ..runs.common import REAL_DEVICE, assert_plain_shots
from . import interface, sparse_jobs
from .jobs import JOBS, LONG_SHOT, STORED, algorithm_a_shots, perceval_shots

FOLDER = Path(__file__).with_name("0.1.0")
SHOTS = json.loads((FOLDER / "shots.json").read_text())
SHOTS |= json.loads((FOLDER / "sparse_shots.json").read_text())["jobs"]
INTERFACE = json.loads((FOLDER / "interface.json").read_text())
FIRST_OF_TWO_SHARDS = [shot for shot in range(40) if shot // 5 % 2 == 0]  # of the ideal job


def assert_pinned_rows(found, name, rows=slice(None), tolerance=1e-9):
    pinned = SHOTS[name]
    np.testing.assert_array_equal(found.modes, np.array(pinned["modes"])[rows])
    for member in "inputs", "probabilities":
        if pinned[member] is None:
            assert getattr(found, member) is None
        else:
            expected = np.array(pinned[member])[rows]
            np.testing.assert_allclose(getattr(found, member), expected, rtol=tolerance)


def assert_pinned(found, name, tolerance=1e-9):
    assert_pinned_rows(found, name, tolerance=tolerance)
    assert found.trials == SHOTS[name]["trials"]


def assert_holds_the_job(found, name):
    job = dict(JOBS[name])
    state = job.pop("input_state")
    if isinstance(state, int):
        np.testing.assert_array_equal(found.input_state, np.arange(job["matrix"].shape[1]) < state)
    else:
        assert found.input_state == state
    np.testing.assert_allclose(found.matrix, job.pop("matrix"), atol=1e-13)
    assert (found.seed, found.first_shot, found.backend) == (job.pop("rng"), 0, "cpu")
    assert {**found.settings, "shots": job["shots"]} == job


def load(name):
    path = FOLDER / name
    return pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else gb.load_samples(path)


@pytest.fixture
def run_folder(tmp_path):
    return lambda name: shutil.copytree(FOLDER / f"{name}-run", tmp_path / name)


def edit_checkpoint(path, member, change):
    with np.load(path) as archive:
        members = dict(archive)
    np.savez(path, **{**members, member: change(members[member])})


@pytest.mark.parametrize("name", JOBS)
def test_a_seed_keeps_its_shots(backend, name):
    assert_pinned(gb.sample(**JOBS[name], backend=backend), name)


@pytest.mark.parametrize("name", sparse_jobs.JOBS)
def test_a_seed_keeps_its_shots_where_zeros_or_repeats_are_used(host_backend, name, sweeps):
    assert_pinned(gb.sample(**sparse_jobs.JOBS[name], backend=host_backend), name)
    assert sweeps or name.startswith("blocks")


@pytest.mark.usefixtures("_free_sweeps")
@pytest.mark.parametrize("name", [name for name in JOBS if "bunched" in name or "shallow" in name])
def test_a_seed_keeps_its_shots_if_every_stage_is_swept(host_backend, name, sweeps):
    assert_pinned(gb.sample(**JOBS[name], backend=host_backend), name)
    assert sweeps[0].rows.shape[1] == 1


@pytest.mark.usefixtures("_free_passes")
@pytest.mark.parametrize("name", [name for name in JOBS if name != "bunched in few modes"])
def test_a_seed_keeps_its_shots_if_every_stage_looks_ahead(host_backend, name, passes):
    assert_pinned(gb.sample(**JOBS[name], backend=host_backend), name)
    assert passes


@pytest.mark.parametrize("name", JOBS)
def test_a_seed_keeps_its_shots_in_mixed_precision(name):
    assert_pinned(gb.sample(**JOBS[name], precision="mixed"), name, tolerance=1e-3)


def test_the_other_samplers_keep_their_shots():
    assert perceval_shots() == SHOTS["Perceval"]
    assert algorithm_a_shots().tolist() == SHOTS["Algorithm A"]


@pytest.mark.parametrize("ending", ["npz", "pickle"])
@pytest.mark.parametrize("name", STORED)
def test_stored_samples_open_whole(name, ending, tmp_path):
    found = load(f"{name}.{ending}")
    found.save(tmp_path / "again.npz")
    for samples in (
        found,
        gb.load_samples(tmp_path / "again.npz"),
        pickle.loads(pickle.dumps(found)),
    ):
        assert type(samples) is gb.Samples
        assert_pinned(samples, name)
        assert_holds_the_job(samples, name)
        assert sum(samples.counts().values()) == len(samples)


@pytest.mark.parametrize("ending", ["npz", "pickle"])
def test_stored_samples_keep_their_gaps(ending):
    found = load(f"gaps.{ending}")
    assert found.shot_numbers.tolist() == FIRST_OF_TWO_SHARDS
    assert_pinned_rows(found, "ideal", FIRST_OF_TWO_SHARDS)
    assert found.occupations.shape == (20, 16)


@pytest.mark.parametrize("layout", ["modes", "occupations"])
@pytest.mark.parametrize("name", STORED)
def test_csv_files_open_and_are_written_alike(name, layout, tmp_path):
    path, pinned = FOLDER / f"{name}-{layout}.csv", load(f"{name}.npz")
    found = gb.load_samples(path, modes=len(pinned.matrix))
    for member in "occupations", "inputs", "probabilities":
        np.testing.assert_array_equal(getattr(found, member), getattr(pinned, member))
    pinned.save(tmp_path / "again.csv", format=layout)
    assert (tmp_path / "again.csv").read_bytes() == path.read_bytes()


@pytest.mark.parametrize("name", STORED)
def test_a_run_stopped_between_shots_opens_and_resumes(name, run_folder):
    folder = run_folder(name)
    chunks = set(folder.glob("chunks/*"))
    so_far = gb.load_samples(folder, partial=True)
    assert 0 < len(so_far) == gb.status(folder).done < JOBS[name]["shots"]
    assert_pinned_rows(so_far, name, so_far.shot_numbers)
    assert gb.run(**JOBS[name], dir=folder).finished
    assert chunks < set(folder.glob("chunks/*"))
    assert_pinned(gb.load_samples(folder), name)
    assert_holds_the_job(gb.load_samples(folder), name)


def test_a_run_that_was_extended_opens_whole_and_resumes(run_folder):
    folder = run_folder("extended")
    assert json.loads((folder / "manifest.json").read_text())["format_version"] == 1
    old = gb.load_samples(folder, partial=True)
    assert len(old) == 10
    gb.run(dir=folder)
    assert_plain_shots(folder, old.matrix, gb.Scattershot(4), 20, **REAL_DEVICE)


@pytest.mark.parametrize("precision", ["double", "mixed"])
def test_a_run_stopped_within_a_sum_resumes(precision, run_folder):
    folder = run_folder(f"{precision}-sum")
    assert gb.status(folder).stage == (LONG_SHOT["input_state"], pytest.approx(0.6, abs=0.01))
    gb.run(dir=folder, threads=1, precision=precision)
    assert_pinned(gb.load_samples(folder), "long shot", 1e-9 if precision == "double" else 1e-3)


@pytest.mark.parametrize("precision", ["double", "mixed"])
def test_the_checkpoint_of_a_sum_is_used(precision, run_folder):
    """A change to its total shows in the shot's probability."""
    folder = run_folder(f"{precision}-sum")
    (path,) = folder.glob(f"progress/sum-{LONG_SHOT['input_state']}-*")
    edit_checkpoint(path, "total", lambda total: 1.1 * total)
    gb.run(dir=folder, threads=1, precision=precision)
    pinned = SHOTS["long shot"]["probabilities"]
    assert gb.load_samples(folder).probabilities != pytest.approx(pinned, rel=0.01, abs=0)


def test_a_run_stopped_between_attempts_resumes(run_folder):
    folder = run_folder("attempts")
    gb.run(**JOBS["post-selected"], dir=folder)
    assert_pinned(gb.load_samples(folder), "post-selected")


def test_the_checkpoint_of_attempts_is_used(run_folder):
    folder = run_folder("attempts")
    (path,) = folder.glob("progress/attempts-*")
    edit_checkpoint(path, "rejected", lambda rejected: rejected + 10_000)
    gb.run(**JOBS["post-selected"], dir=folder)
    assert gb.load_samples(folder).trials > 10_000


def test_public_names_stay():
    today = interface.describe()
    assert set(INTERFACE["names"]) <= set(today["names"])
    for kind, members in INTERFACE["attributes"].items():
        assert set(members) <= set(today["attributes"][kind]), kind


@pytest.mark.parametrize("name", INTERFACE["signatures"])
def test_a_released_call_still_binds_alike(name):
    """Old parameters keep their place, kind and default, and new ones are optional.

    One that was required may gain a default, since every old call gives it.
    """
    released, today = (
        [one for one in signatures[name] if not one[0].startswith("_")]
        for signatures in (INTERFACE["signatures"], interface.signatures())
    )
    required = {one[0] for one in released if one[2] is None}
    today = [[*one[:2], None] if one[0] in required else one for one in today]
    positional = [one for one in released if one[1] != "KEYWORD_ONLY"]
    assert today[: len(positional)] == positional
    assert [one for one in released if one not in today] == []
    assert [one for one in today if one not in released and one[2] is None] == []


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_released_flags_keep_their_meaning(command):
    released, today = INTERFACE["flags"][command], interface.flags()[command]
    for flag, (takes_value, required, default) in released.items():
        assert today[flag] in ([takes_value, required, default], [takes_value, False, default]), (
            flag
        )
    for spellings in interface.required_flags(command):  # a new one would fail old command lines
        assert any(released[flag][1] for flag in spellings & released.keys()), spellings
