"""Run folders on a file system that misbehaves."""

import collections
import concurrent.futures
import errno
import gc
import io
import itertools
import os
import random
import shutil
import threading
import traceback

import pytest
from typer.testing import CliRunner

import gpuboson as gb
from gpuboson._cli import app
from gpuboson._files import disk_errors
from gpuboson._runs import saver
from gpuboson._sampling.job import BoundJob

from ..oracles import unitary
from ..processes import python
from .common import assert_plain_shots, contents

U = unitary(8, 1)
CALLS = (
    "stat",
    "listdir",
    "scandir",
    "mkdir",
    "link",
    "rename",
    "replace",
    "unlink",
    "fsync",
    "open",
)


@pytest.fixture
def disk(tmp_path, monkeypatch):
    """`disk.fault(call, path)` gives the errno, if any, of each call within the test's folder."""

    class Disk:
        fault = staticmethod(lambda call, path: None)

        def heal(self):
            self.fault = Disk.fault

    def faulty(call, real):
        def checked(*given, **options):
            path = os.readlink(f"/proc/self/fd/{given[0]}") if call == "fsync" else str(given[0])
            if path.startswith(str(tmp_path)) and (code := disk.fault(call, path)):
                raise OSError(code, os.strerror(code), path)
            return real(*given, **options)

        return checked

    disk = Disk()
    for call in CALLS:
        module = io if call == "open" else os
        monkeypatch.setattr(module, call, faulty(call, getattr(module, call)))
    monkeypatch.setattr(disk_errors, "RETRY_SECONDS", 0.01)
    yield disk
    disk.heal()


@pytest.fixture
def _many_saves(monkeypatch):
    monkeypatch.setattr(saver, "FIRST_SECONDS", 0)
    monkeypatch.setattr(BoundJob, "batch_size", lambda *_: 100)


def run(folder, shots=300, **keywords):
    return gb.run(U, 3, dir=folder, shots=shots, **{"rng": 1, **keywords})


def three_chunks(folder):
    for shots in 100, 200, 300:
        run(folder, shots)
    return sorted((folder / "chunks").iterdir())


def command(*words):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    return result.exit_code, result.output


@pytest.mark.slow
@pytest.mark.usefixtures("_many_saves")
@pytest.mark.parametrize(
    ("code", "links"),
    [(errno.ESTALE, True), (errno.EIO, False)],
)
def test_a_transient_error_at_any_call_changes_nothing(tmp_path, disk, code, links):
    for failing in itertools.count():
        calls, folder = itertools.count(), tmp_path / str(failing)

        def fault(call, path, calls=calls, failing=failing):
            return code if next(calls) == failing else (call == "link" and not links) * errno.EPERM

        disk.fault = fault
        run(folder, 200)
        found = (
            gb.run(dir=folder, shots=300),
            gb.status(folder),
            gb.collect(folder, folder / "a.npz"),
        )
        assert [(one.shots, one.done, one.damaged) for one in found] == 3 * [(300, 300, [])]
        assert len(gb.load_samples(folder)) == 300
        disk.heal()
        assert_plain_shots(folder / "a.npz", U, 3, 300)
        if next(calls) <= failing:
            break
    assert failing > 50


@pytest.mark.slow
def test_garbage_collection_after_a_retried_error_is_harmless(tmp_path):
    code = f"""if True:
        import errno, gc, os, gpuboson as gb
        fsync, errors = os.fsync, [errno.ESTALE]
        def stale_once(handle):
            if "chunks" in os.readlink(f"/proc/self/fd/{{handle}}") and errors:
                raise OSError(errors.pop(), "Stale file handle")
            fsync(handle)
        os.fsync = stale_once
        found = gb.run(gb.haar_unitary(8, rng=1), 3, dir={str(tmp_path)!r}, shots=100, rng=1)
        gc.collect()
        print(found.done, errors)
    """
    done = python(code)
    assert (done.stdout, done.stderr) == ("100 []\n", "")


def test_a_retried_error_is_left_in_no_reference_cycle(tmp_path, disk):
    errors = [errno.ESTALE]
    disk.fault = lambda call, path: "chunks/" in path and errors and errors.pop()
    gc.freeze()  # the collector then skips all older objects, which would take a second
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        assert run(tmp_path).finished
        gc.collect()
        kept = [one for one in gc.garbage if isinstance(one, OSError) and one.errno == errno.ESTALE]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.unfreeze()
    assert (errors, kept) == ([], [])


def views_of_buffers(error):
    """The views from ``BytesIO.getbuffer`` that a caller would keep by keeping this error."""
    values = [
        v for frame, _ in traceback.walk_tb(error.__traceback__) for v in frame.f_locals.values()
    ]
    return [v for v in values if isinstance(v, memoryview) and not isinstance(v.obj, bytes)]


@pytest.mark.parametrize("part", ["chunks", "progress"])
def test_an_error_of_a_run_holds_no_view_of_a_buffer(tmp_path, disk, summed, monkeypatch, part):
    monkeypatch.setattr(saver, "FIRST_SECONDS", 0)
    disk.fault = lambda call, path: errno.ENOSPC * (call == "fsync" and f"/{part}/" in path)
    with pytest.raises(OSError, match="No space") as caught:
        gb.run(gb.haar_unitary(900, columns=22, rng=1), dir=tmp_path, rng=1)
    assert not views_of_buffers(caught.value)


def test_an_error_of_collect_holds_no_view_of_a_buffer(tmp_path, monkeypatch):
    run(tmp_path)
    with open("/dev/full", "wb", buffering=0) as full:
        monkeypatch.setattr("tempfile.TemporaryFile", lambda **_: full)
        with pytest.raises(OSError, match="No space") as caught:
            gb.collect(tmp_path, tmp_path / "a.npz")
    assert not views_of_buffers(caught.value)


def test_a_stale_handle_is_not_taken_for_an_absent_folder(tmp_path, disk):
    run(tmp_path)
    errors = [errno.ESTALE]
    disk.fault = lambda call, path: call == "stat" and errors and errors.pop()
    assert (command("run", "--dir", tmp_path)[0], errors) == (0, [])


def test_checkpoints_survive_transient_errors(tmp_path, disk, summed, monkeypatch):
    monkeypatch.setattr(saver, "FIRST_SECONDS", 0)
    matrix, generator = gb.haar_unitary(900, columns=22, rng=1), random.Random(1)
    gb.run(matrix, dir=tmp_path / "whole", rng=1)
    whole, summed.limit = sum(summed), 0.75 * sum(summed)
    summed.clear()
    disk.fault = lambda call, path: errno.ESTALE * (generator.random() < 0.03)
    with pytest.raises(KeyboardInterrupt):
        gb.run(matrix, dir=tmp_path / "cut", rng=1)
    summed.limit = float("inf")
    gb.run(dir=tmp_path / "cut")
    assert sum(summed) < 1.1 * whole
    assert_plain_shots(tmp_path / "cut", matrix, None, 1)


@pytest.mark.parametrize("can_move", [True, False])
@pytest.mark.parametrize("code", [errno.EIO, errno.ESTALE, errno.EACCES, errno.ENOENT])
def test_a_chunk_that_cannot_be_read_is_made_again(tmp_path, disk, code, can_move):
    bad, calls = three_chunks(tmp_path)[1], ["open"] if can_move else ["open", "rename"]
    disk.fault = lambda call, path: code * (call in calls and path == str(bad))
    found = gb.status(tmp_path)
    assert (found.missing, found.damaged) == ([range(100, 200)], [bad])
    with pytest.raises(gb.InputError, match="100-199 are missing or damaged"):
        gb.load_samples(tmp_path)
    with pytest.warns(UserWarning, match=f"{os.strerror(code)}.*100-199 are made again"):
        run(tmp_path)
    assert (tmp_path / "damaged" / f"{bad.name}.bad").exists() == can_move != bad.exists()
    assert gb.status(tmp_path).finished
    assert_plain_shots(tmp_path, U, 3, 300)


def test_many_bad_chunks_share_one_wait(tmp_path, disk, monkeypatch):
    three_chunks(tmp_path)
    monkeypatch.setattr(disk_errors.time, "sleep", (waits := []).append)
    disk.fault = lambda call, path: errno.EIO * ("chunks/" in path)
    assert len(gb.status(tmp_path).damaged) == 3
    assert sum(waits) == pytest.approx(disk_errors.RETRY_SECONDS, rel=0.01)


def test_too_many_open_files_does_not_mark_a_chunk_as_damaged(tmp_path, disk):
    three_chunks(tmp_path)
    before = contents(tmp_path)
    disk.fault = lambda call, path: errno.EMFILE * (call == "open" and "chunks/" in path)
    assert "limits on open files" in command("run", "--dir", tmp_path)[1]
    disk.heal()
    assert contents(tmp_path) == before


def test_a_chunk_that_fails_only_as_it_is_copied(tmp_path, disk):
    bad, reads = three_chunks(tmp_path)[1], collections.Counter()
    disk.fault = lambda call, path: (
        reads.update([path]) or errno.EACCES * (reads[str(bad)] == 2 and path == str(bad))
    )
    with pytest.raises(gb.InputError, match="shot 100 was lost while it was read"):
        gb.load_samples(tmp_path)


@pytest.mark.usefixtures("_many_saves")
@pytest.mark.parametrize("code", [errno.EIO, errno.EPERM, errno.EBUSY])
def test_files_that_cannot_be_deleted_are_left(tmp_path, disk, summed, code):
    disk.fault = lambda call, path: code * (call == "unlink")
    assert run(tmp_path / "many").finished
    assert len(list(tmp_path.glob("many/chunks/*"))) == 3
    assert_plain_shots(tmp_path / "many", U, 3, 300)
    matrix = gb.haar_unitary(900, columns=22, rng=1)
    gb.run(matrix, dir=tmp_path / "long", rng=1)
    assert list(tmp_path.glob("long/progress/*"))
    assert_plain_shots(tmp_path / "long", matrix, None, 1)


def test_a_checkpoint_that_cannot_be_read_is_only_lost_time(tmp_path, disk, summed):
    matrix, summed.limit = gb.haar_unitary(900, columns=22, rng=1), 2**20
    with pytest.raises(KeyboardInterrupt):
        gb.run(matrix, dir=tmp_path, rng=1)
    summed.limit = float("inf")
    disk.fault = lambda call, path: errno.EIO * (call == "open" and path.endswith(".npz"))
    with pytest.warns(UserWarning, match="checkpoint.*cannot be read"):
        gb.run(dir=tmp_path)
    assert_plain_shots(tmp_path, matrix, None, 1)


@pytest.mark.parametrize("links", [True, False])
def test_a_first_write_that_stops_at_any_call_blocks_nothing(tmp_path, disk, links):
    """Every later call fails too, so nothing is cleaned up, as after SIGKILL."""

    def no_links(call, path):
        return (call == "link" and not links) * errno.EPERM

    for failing in itertools.count():
        calls, folder = itertools.count(), tmp_path / str(failing)
        disk.fault = lambda *at, c=calls, f=failing: errno.ENOSPC * (next(c) >= f) or no_links(*at)
        try:
            run(folder, rng=None)
            break
        except OSError:
            disk.fault = no_links
        assert_plain_shots(folder, U, 3, 300, run(folder, rng=None).seed)
    assert failing > 20


@pytest.mark.parametrize("length", [0, 7, 100, -5])
def test_a_truncated_manifest_is_replaced(tmp_path, length):
    run(tmp_path, rng=2)
    manifest = tmp_path / "manifest.json"
    manifest.write_bytes(manifest.read_bytes()[:length])
    with pytest.raises(gb.InputError, match="holds shots but no whole manifest"):
        run(tmp_path)
    shutil.rmtree(tmp_path / "chunks")
    with pytest.raises(gb.InputError, match="failed as it started"):
        gb.status(tmp_path)
    run(tmp_path)
    assert_plain_shots(tmp_path, U, 3, 300)


def test_another_programs_manifest_is_never_replaced(tmp_path):
    for text in '{"format_version": 1, "name": "mine"}', "my notes":
        (tmp_path / "manifest.json").write_text(text)
        with pytest.raises(gb.InputError, match="damaged or was edited"):
            run(tmp_path)
        assert (tmp_path / "manifest.json").read_text() == text


@pytest.mark.slow
def test_without_hard_links_shards_that_start_together_agree_on_a_seed(tmp_path, disk):
    generator = random.Random(1)

    def slow_and_without_links(call, path):
        threading.Event().wait(generator.random() / 2000)
        return errno.EPERM * (call == "link")

    disk.fault = slow_and_without_links
    for trial in range(10):
        folder = tmp_path / str(trial)
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            shards = [pool.submit(run, folder, rng=None, shard=(i, 4)) for i in range(4)]
        (seed,) = {shard.result().seed for shard in shards}
        assert_plain_shots(folder, U, 3, 300, seed)


def test_a_manifest_that_this_node_does_not_yet_see_is_not_replaced(tmp_path, disk):
    seed, reads = run(tmp_path, 0, rng=None).seed, itertools.count()
    disk.fault = lambda call, path: (
        errno.ENOENT * (call == "open" and path.endswith("/manifest.json") and next(reads) < 5)
    )
    assert run(tmp_path, rng=None).seed == seed


@pytest.mark.parametrize("harm", ["missing", "damaged"])
def test_status_and_collect_agree_that_the_matrix_is_needed(tmp_path, harm):
    run(tmp_path)
    (matrix,) = tmp_path.glob("matrix*")
    matrix.unlink() if harm == "missing" else matrix.write_bytes(b"oops")
    status, text = command("status", tmp_path)
    assert (status, f"{matrix} is {harm}" in text) == (2, True)
    assert command("collect", tmp_path) == (status, text)


@pytest.mark.parametrize("started", [False, True])
@pytest.mark.parametrize(
    ("code", "remedy"),
    [
        (errno.EROFS, "that you can write to"),
        (errno.EACCES, "that you can write to"),
        (errno.ENOSPC, "free space"),
        (errno.EDQUOT, "quota"),
        (errno.EIO, "is failing"),
    ],
)
def test_an_error_names_its_own_cause(tmp_path, disk, code, remedy, started):
    flags = "run", "--haar", 6, "--shots", 90, "--dir", tmp_path / "run"
    if started:
        command(*flags, "--shard", "0/2")
    disk.fault = lambda call, path: (
        code * (path.endswith(".tmp") or (call == "mkdir" and not started))
    )
    status, text = command(*flags)
    assert status in (1, 2)
    assert all(part in text for part in (os.strerror(code), remedy, str(tmp_path / "run"))), text
    assert ("free space" in text) == (code in (errno.ENOSPC, errno.EDQUOT))
    assert ("The folder is valid" in text) == started
