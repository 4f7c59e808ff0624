"""The shots, files and pickles of version 0.2.0 must stay valid.

That version wrote the folder 0.2.0, through make_later.py. A failure here means that a promise to
users is broken, so fix the code and never the pinned data.
"""

import pytest

import gpuboson as gb
from gpuboson._engines.cpu import CpuEngine

from .later_jobs import ALREADY_DRAWN, JOBS, LONG_SHOTS, STORED, perceval_results, stem
from .pinned import Release, assert_holds_the_job, edit_checkpoint, with_copies

RELEASE = Release("0.2.0")
SELECTIVE = "every later setting"


@pytest.mark.parametrize("engine", ["cpu", pytest.param("numpy", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", JOBS)
def test_a_seed_keeps_its_shots(engine, name, sweeps):
    RELEASE.assert_shots(gb.sample(**JOBS[name], backend=engine), name)
    assert sweeps or not name.startswith("swept")


@pytest.mark.parametrize("name", JOBS)
def test_a_seed_keeps_its_shots_in_mixed_precision(name):
    RELEASE.assert_shots(gb.sample(**JOBS[name], precision="mixed"), name, tolerance=1e-3)


def test_percevals_processors_keep_their_shots():
    assert perceval_results() == RELEASE.shots["Perceval's processors"]


def test_a_pickled_backend_continues_its_stream():
    backend = RELEASE.load("backend.pickle")
    assert backend.shots_made == ALREADY_DRAWN
    assert [list(state) for state in backend.samples(10)] == RELEASE.shots["Perceval's backend"]


@pytest.mark.parametrize("name", STORED)
def test_a_pickled_sampler_continues_its_stream(name):
    sampler = RELEASE.load(f"{stem(name)}-sampler.pickle")
    rest = sampler.sample(JOBS[name]["shots"] - ALREADY_DRAWN)
    assert (type(sampler), rest.first_shot) == (gb.Sampler, ALREADY_DRAWN)
    RELEASE.assert_rows(rest, name, slice(ALREADY_DRAWN, None))


@pytest.mark.parametrize("ending", ["npz", "pickle"])
@pytest.mark.parametrize("name", STORED)
def test_stored_samples_keep_their_shots_and_their_job(name, ending, tmp_path):
    for samples in with_copies(RELEASE.load(f"{stem(name)}.{ending}"), tmp_path):
        assert type(samples) is gb.Samples
        RELEASE.assert_shots(samples, name)
        assert_holds_the_job(samples, JOBS[name])


@pytest.mark.parametrize("ending", ["npz", "pickle"])
def test_a_stored_part_keeps_its_shot_numbers(ending, tmp_path):
    for part in with_copies(RELEASE.load(f"part.{ending}"), tmp_path):
        assert (part.shot_numbers.tolist(), part.trials) == ([1, 4, 5, 11], None)
        RELEASE.assert_rows(part, SELECTIVE, part.shot_numbers)


@pytest.mark.parametrize("layout", ["modes", "occupations"])
@pytest.mark.parametrize("name", STORED)
def test_csv_files_open_and_are_written_identically(name, layout, tmp_path):
    RELEASE.assert_csv_opens_and_is_written_identically(stem(name), layout, tmp_path)


@pytest.mark.parametrize("name", STORED)
def test_a_run_stopped_between_shots_opens_and_resumes(name, tmp_path):
    folder = RELEASE.copy_of_run(stem(name), tmp_path)
    chunks = set(folder.glob("chunks/*"))
    so_far = gb.load_samples(folder, partial=True)
    assert 0 < len(so_far) == gb.status(folder).done < JOBS[name]["shots"]
    RELEASE.assert_rows(so_far, name, so_far.shot_numbers)
    assert gb.run(dir=folder).finished
    assert chunks < set(folder.glob("chunks/*"))
    RELEASE.assert_shots(gb.load_samples(folder), name)
    assert_holds_the_job(gb.load_samples(folder), JOBS[name])


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["double", "mixed"])
@pytest.mark.parametrize("name", LONG_SHOTS)
def test_a_run_stopped_within_a_sum_resumes_there(name, precision, tmp_path, monkeypatch):
    folder, last = RELEASE.copy_of_run(f"{name}-{precision}", tmp_path), LONG_SHOTS[name]
    assert gb.status(folder).stage == (last["input_state"], pytest.approx(0.9, abs=0.02))
    pieces, add_up = [], CpuEngine.add_up
    monkeypatch.setattr(CpuEngine, "add_up", lambda *all: pieces.append(all[1]) or add_up(*all))
    gb.run(dir=folder, threads=1, precision=precision)
    RELEASE.assert_shots(gb.load_samples(folder), name, 1e-9 if precision == "double" else 1e-3)
    first = next(piece for piece in pieces if piece.stage == last["input_state"])
    assert first.terms.start > 0


def test_a_run_stopped_between_attempts_resumes(tmp_path):
    folder = RELEASE.copy_of_run("attempts", tmp_path)
    gb.run(**JOBS[SELECTIVE], dir=folder)
    RELEASE.assert_shots(gb.load_samples(folder), SELECTIVE)


def test_the_checkpoint_of_attempts_is_used(tmp_path):
    folder = RELEASE.copy_of_run("attempts", tmp_path)
    (path,) = folder.glob("progress/attempts-*")
    edit_checkpoint(path, "rejected", lambda rejected: rejected + 10_000)
    gb.run(**JOBS[SELECTIVE], dir=folder)
    assert gb.load_samples(folder).trials > RELEASE.shots[SELECTIVE]["trials"] + 10_000
