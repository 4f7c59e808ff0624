"""A goal that was raised by mistake, and lowered again."""

import pytest

import gpuboson as gb
from gpuboson._runs import saver
from gpuboson._sampling.job import BoundJob

from ..oracles import unitary
from .common import assert_plain_shots, contents

U = unitary(8, 1)


def mistake(folder):
    """Asks for 10^12 shots, and is interrupted after 300 of them."""

    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(BoundJob, "batch_size", lambda *_: 300)
        patch.setattr(saver.Saver, "batch_ended", interrupt)
        with pytest.raises(KeyboardInterrupt):
            gb.run(U, 3, dir=folder, shots=1e12, rng=1)


@pytest.mark.parametrize("first", [None, 100], ids=["the first goal", "a later one"])
def test_a_lower_goal_finishes_the_run_and_keeps_every_shot(tmp_path, first, capsys):
    if first:
        gb.run(U, 3, dir=tmp_path, shots=first, rng=1)
    mistake(tmp_path)
    made, chunks = gb.status(tmp_path).done, contents(tmp_path / "chunks")
    assert gb.run(dir=tmp_path, shots=200, progress=True).finished
    assert "lowered from 1,000,000,000,000 to 200 shots" in capsys.readouterr().err
    found = gb.status(tmp_path)
    assert (found.shots, found.done, found.beyond_goal) == (200, 200, made - 200)
    assert f"{made - 200} more shots" in str(found)
    assert gb.run(dir=tmp_path).shots == 200
    assert_plain_shots(tmp_path, U, 3, 200)
    gb.run(dir=tmp_path, shots=made)
    assert contents(tmp_path / "chunks") == chunks
    assert_plain_shots(tmp_path, U, 3, made)


def test_the_same_goal_can_be_set_again(tmp_path):
    mistake(tmp_path)
    assert gb.run(dir=tmp_path, shots=1000).finished
    assert_plain_shots(tmp_path, U, 3, 1000)
    mistake(tmp_path)
    assert gb.status(tmp_path).shots == 10**12


def test_a_goal_that_was_met_stays(tmp_path):
    gb.run(U, 3, dir=tmp_path, shots=100, rng=1)
    mistake(tmp_path)
    assert gb.run(dir=tmp_path, shots=5).shots == 100
    assert_plain_shots(tmp_path, U, 3, 100)


def test_a_shard_from_before_an_extension_does_not_undo_it(tmp_path, capsys):
    gb.run(U, 3, dir=tmp_path, shots=1000, rng=1, shard=(0, 2))
    assert gb.run(dir=tmp_path, shots=100, shard=(1, 2), progress=True).shots == 1000
    assert "leave out --shard" in capsys.readouterr().err
