"""The temporary files of writers that were killed, and of those that are still alive."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._files import leftovers
from gpuboson._files.atomic import Draft

from ..oracles import unitary
from ..processes import finish, start
from .common import assert_plain_shots, contents, wait_for

U = unitary(6, 1)
LONG_AGO = 10**9, 10**9


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def shots():
    return gb.sample(U, 3, shots=20, rng=1)


@pytest.fixture
def leave(monkeypatch):
    """Returns a function that leaves a draft behind, by default as an ended local process."""
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as ended:
        pass

    def leave(name, content=b"", pid=ended.pid, host=None, **options):
        with monkeypatch.context() as patch:
            patch.setattr(os, "getpid", lambda: pid)
            patch.setattr(os, "listdir", lambda folder: [])
            if host:
                patch.setattr(socket, "gethostname", lambda: host)
            draft = Draft(Path(name), **options)
        draft.file.write(content)
        draft.close()
        return Path(draft.file.name)

    return leave


def hidden():
    return sorted(Path().rglob(".*"))


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["csv", "npz"])
def test_the_next_command_clears_up_after_sigkill_and_not_before(ending):
    flags = "sample", "--haar", 6, "--photons", 3, "--seed", 1, "--out", f"a.{ending}"
    writer = start(*flags, "--shots", 1000, code=WAITS_AFTER_A_BATCH, stdin=subprocess.PIPE)
    try:
        writer.stdout.readline()
        (draft,) = hidden()
        assert finish(start(*flags)) == (0, "", "seed: 1\n")
        assert hidden() == [draft]
    finally:
        writer.kill()
    wait_for(lambda: leftovers._has_ended(writer.pid))  # though its parent has not reaped it
    status, _, err = finish(start(*flags))
    finish(writer)
    assert (status, hidden(), len(gb.load_samples(f"a.{ending}"))) == (0, [], 1)
    if ending == "csv":
        assert draft.name in err
        kept = gb.load_samples("a.partial.csv").modes
        matrix = gb.haar_unitary(6, columns=3, rng=0)
        np.testing.assert_array_equal(kept, gb.sample(matrix, shots=50, rng=1).modes)


WAITS_AFTER_A_BATCH = """if True:
    from gpuboson._cli import main
    from gpuboson._sampling.job import BoundJob
    BoundJob.batch_size = lambda *_: 50
    batches = BoundJob.batches
    def one_batch(*given):
        yield next(batches(*given))
        print(flush=True)
        input()
    BoundJob.batches = one_batch
    main()
"""


@pytest.mark.parametrize("name", ["a.csv", "é" * 100 + ".csv"], ids=["short", "long"])
def test_a_killed_writers_whole_lines_are_kept_beside_older_ones(shots, leave, capsys, name):
    shots.save(older := Path(name).with_suffix(".partial.csv"))
    draft = leave(name, older.read_bytes()[:-5])
    shots.save(name)
    kept = Path(name).with_suffix(".partial2.csv")
    assert (hidden(), len(gb.load_samples(older)), len(gb.load_samples(name))) == ([], 20, 20)
    np.testing.assert_array_equal(gb.load_samples(kept).probabilities, shots.probabilities[:19])
    assert f"{draft.name} is now {kept.resolve()}" in capsys.readouterr().err


def test_a_finished_archive_is_kept_even_from_the_file_about_to_be_written(shots, leave):
    shots.save("whole.npz")
    leave("a.npz", Path("whole.npz").read_bytes())
    shots[:2].save("a.partial.npz")
    assert [len(gb.load_samples(name)) for name in ("a.partial.npz", "a.partial2.npz")] == [2, 20]


def test_drafts_that_hold_nothing_are_removed_in_silence(shots, leave, capsys):
    leave("a.npz")
    leave("b.csv", b"photon_0,pho")
    shots.save("c.csv")
    assert (os.listdir(), capsys.readouterr().err) == (["c.csv"], "")


def test_a_live_writer_is_not_disturbed(shots, capsys):
    draft = Draft(Path("a.csv"))
    draft.file.write(b"0,1\n2,")
    draft.file.flush()
    shots.save("a.csv")
    draft.publish()
    assert (Path("a.csv").read_bytes(), capsys.readouterr().err) == (b"0,1\n2,", "")


@pytest.mark.parametrize(
    ("name", "writer", "is_old", "is_reported"),
    [
        ("a.csv", {"host": "elsewhere"}, False, True),
        ("b.csv", {"host": "elsewhere"}, False, False),
        ("b.csv", {"host": "elsewhere"}, True, True),
        ("a.csv", {"pid": 1}, True, True),
    ],
    ids=["another host", "its other file", "its old file", "a reused process id"],
)
def test_a_writer_that_may_be_alive_is_at_most_reported(
    shots, leave, capsys, name, writer, is_old, is_reported
):
    draft = leave(name, b"0,1\n2,", **writer)
    if is_old:
        os.utime(draft, LONG_AGO)
    shots.save("a.csv")
    shots.save("a.csv")
    assert draft.read_bytes() == b"0,1\n2,"
    assert capsys.readouterr().err.count(str(draft)) == is_reported


def test_a_container_with_the_same_host_name_counts_as_another_machine(shots, leave, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "readlink", lambda path: "pid:[1]")
        draft = leave("a.csv")
    shots.save("a.csv")
    assert draft.exists()


def test_an_old_releases_draft_is_reported_and_other_files_are_not(shots, capsys):
    old, foreign = Path(".a.csv.0123456789ab.tmp"), Path(".notes.0123456789ab.tmp")
    for path in old, foreign:
        path.touch()
        os.utime(path, LONG_AGO)
    shots.save("a.csv")
    err = capsys.readouterr().err
    assert (hidden(), old.name in err, foreign.name in err) == ([old, foreign], True, False)


def test_a_link_with_a_drafts_name_is_not_followed(shots, leave):
    Path("notes").write_text("one\ntwo")
    (draft := leave("a.csv")).unlink()
    draft.symlink_to("notes")
    shots.save("a.csv")
    assert Path("notes").read_text() == "one\ntwo"


def test_a_crowded_folder_is_listed_once(shots, monkeypatch):
    listings = []
    monkeypatch.setattr(os, "listdir", lambda folder: listings.append(folder) or ["x"] * 2000)
    for name in "a.csv", "b.csv", "c.npz":
        shots.save(name)
    assert len(listings) == 1


def test_a_run_removes_its_dead_drafts_and_reports_those_of_other_hosts(leave, capsys):
    gb.run(U, 3, dir=".", shots=10, rng=1)
    Path("progress").mkdir()
    for name in "chunks/a.npy", "progress/a.npz", "goal-20":
        leave(name, b"some", in_run=True)
    (offer := leave("manifest.json", in_run=True)).unlink()
    for folder in offer, Path(".manifest.json.claim"):
        folder.mkdir()
        (folder / "manifest.json").touch()
    leave("mine.csv", b"0,1\n")
    os.utime(remote := leave("chunks/b.npy", host="elsewhere", in_run=True), LONG_AGO)
    recent = leave("progress/b.npz", host="elsewhere", in_run=True)
    before = contents(Path())
    gb.status(".")
    assert contents(Path()) == before
    gb.run(dir=".", shots=30)
    assert [path.resolve() for path in hidden()] == [remote, recent]
    err = capsys.readouterr().err
    assert (err.count(remote.name), err.count(recent.name)) == (1, 1)
    assert list(Path().rglob("*partial*")) == [Path("mine.partial.csv")]
    assert_plain_shots(".", U, 3, 30)
