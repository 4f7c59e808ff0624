"""The shots and files of version 0.1.0 must stay valid.

That version wrote the folder 0.1.0: all but extended-run through make.py and sparse_jobs.py. A
failure here means that a promise to users is broken, so fix the code and never the pinned data.
"""

import json

import pytest

import gpuboson as gb

from ..runs.common import REAL_DEVICE, assert_plain_shots
from . import sparse_jobs
from .jobs import JOBS, LONG_SHOT, STORED, algorithm_a_shots, perceval_shots
from .pinned import Release, assert_holds_the_job, edit_checkpoint, with_copies

RELEASE = Release("0.1.0")
RELEASE.shots |= RELEASE.read("sparse_shots.json")["jobs"]
SWEEPABLE = [name for name in JOBS if "bunched" in name or "shallow" in name]
FIRST_OF_TWO_SHARDS = [shot for shot in range(40) if shot // 5 % 2 == 0]  # of the ideal job


@pytest.fixture
def run_folder(tmp_path):
    return lambda name: RELEASE.copy_of_run(name, tmp_path)


@pytest.mark.parametrize("name", JOBS)
def test_a_seed_keeps_its_shots(backend, name):
    RELEASE.assert_shots(gb.sample(**JOBS[name], backend=backend), name)


def sweep_cases(names, slow_in_numpy):
    """Returns (engine, name, shots) for each job on each host engine. None means all its shots.

    One job takes seconds in NumPy, so there only a slow test checks more than its first shot.
    """
    cases = [(engine, name, None) for engine in ("numpy", "cpu") for name in names]
    cases.remove(slow := ("numpy", slow_in_numpy, None))
    return [*cases, ("numpy", slow_in_numpy, 1), pytest.param(*slow, marks=pytest.mark.slow)]


def assert_first_shots(job, name, engine, shots):
    if shots is None:
        RELEASE.assert_shots(gb.sample(**job, backend=engine), name)
    else:
        RELEASE.assert_rows(gb.sample(**job | {"shots": shots}, backend=engine), name, slice(shots))


@pytest.mark.parametrize(
    ("engine", "name", "shots"), sweep_cases(sparse_jobs.JOBS, "unlike detectors")
)
def test_a_seed_keeps_its_shots_where_zeros_or_repeats_are_used(engine, name, shots, sweeps):
    assert_first_shots(sparse_jobs.JOBS[name], name, engine, shots)
    assert sweeps or name.startswith("blocks")


@pytest.mark.usefixtures("_free_sweeps")
@pytest.mark.parametrize(
    ("engine", "name", "shots"), sweep_cases(SWEEPABLE, "bunched in few modes")
)
def test_a_seed_keeps_its_shots_if_every_stage_is_swept(engine, name, shots, sweeps):
    assert_first_shots(JOBS[name], name, engine, shots)
    assert sweeps[0].rows.shape[1] == 1


@pytest.mark.usefixtures("_free_look_ahead")
@pytest.mark.parametrize("name", [name for name in JOBS if name != "bunched in few modes"])
def test_a_seed_keeps_its_shots_if_every_stage_looks_ahead(host_backend, name, look_ahead_sums):
    RELEASE.assert_shots(gb.sample(**JOBS[name], backend=host_backend), name)
    assert look_ahead_sums


@pytest.mark.parametrize("name", JOBS)
def test_a_seed_keeps_its_shots_in_mixed_precision(name):
    RELEASE.assert_shots(gb.sample(**JOBS[name], precision="mixed"), name, tolerance=1e-3)


def test_the_other_samplers_keep_their_shots():
    assert perceval_shots() == RELEASE.shots["Perceval"]
    assert algorithm_a_shots().tolist() == RELEASE.shots["Algorithm A"]


@pytest.mark.parametrize("ending", ["npz", "pickle"])
@pytest.mark.parametrize("name", STORED)
def test_stored_samples_keep_their_shots_and_their_job(name, ending, tmp_path):
    for samples in with_copies(RELEASE.load(f"{name}.{ending}"), tmp_path):
        assert type(samples) is gb.Samples
        RELEASE.assert_shots(samples, name)
        assert_holds_the_job(samples, JOBS[name])
        assert sum(samples.counts().values()) == len(samples)


@pytest.mark.parametrize("ending", ["npz", "pickle"])
def test_stored_samples_keep_their_gaps(ending):
    found = RELEASE.load(f"gaps.{ending}")
    assert found.shot_numbers.tolist() == FIRST_OF_TWO_SHARDS
    RELEASE.assert_rows(found, "ideal", FIRST_OF_TWO_SHARDS)
    assert found.occupations.shape == (20, 16)


@pytest.mark.parametrize("layout", ["modes", "occupations"])
@pytest.mark.parametrize("name", STORED)
def test_csv_files_open_and_are_written_identically(name, layout, tmp_path):
    RELEASE.assert_csv_opens_and_is_written_identically(name, layout, tmp_path)


@pytest.mark.parametrize("name", STORED)
def test_a_run_stopped_between_shots_opens_and_resumes(name, run_folder):
    folder = run_folder(name)
    chunks = set(folder.glob("chunks/*"))
    so_far = gb.load_samples(folder, partial=True)
    assert 0 < len(so_far) == gb.status(folder).done < JOBS[name]["shots"]
    RELEASE.assert_rows(so_far, name, so_far.shot_numbers)
    assert gb.run(**JOBS[name], dir=folder).finished
    assert chunks < set(folder.glob("chunks/*"))
    RELEASE.assert_shots(gb.load_samples(folder), name)
    assert_holds_the_job(gb.load_samples(folder), JOBS[name])


def test_a_run_that_was_extended_opens_and_resumes(run_folder):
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
    RELEASE.assert_shots(
        gb.load_samples(folder), "long shot", 1e-9 if precision == "double" else 1e-3
    )


@pytest.mark.parametrize("precision", ["double", "mixed"])
def test_the_checkpoint_of_a_sum_is_used(precision, run_folder):
    """A change to its total shows in the shot's probability."""
    folder = run_folder(f"{precision}-sum")
    (path,) = folder.glob(f"progress/sum-{LONG_SHOT['input_state']}-*")
    edit_checkpoint(path, "total", lambda total: 1.1 * total)
    gb.run(dir=folder, threads=1, precision=precision)
    pinned = RELEASE.shots["long shot"]["probabilities"]
    assert gb.load_samples(folder).probabilities != pytest.approx(pinned, rel=0.01, abs=0)


def test_a_run_stopped_between_attempts_resumes(run_folder):
    folder = run_folder("attempts")
    gb.run(**JOBS["post-selected"], dir=folder)
    RELEASE.assert_shots(gb.load_samples(folder), "post-selected")


def test_the_checkpoint_of_attempts_is_used(run_folder):
    folder = run_folder("attempts")
    (path,) = folder.glob("progress/attempts-*")
    edit_checkpoint(path, "rejected", lambda rejected: rejected + 10_000)
    gb.run(**JOBS["post-selected"], dir=folder)
    assert gb.load_samples(folder).trials > 10_000
