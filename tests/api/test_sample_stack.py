"""`SampleStack` as a sequence, as a file and as a pickle, and `Samples.concatenate`."""

import pickle
import pickletools

import numpy as np
import pytest

import gpuboson as gb

from ..stacks import assert_same_shots, unitaries

STACK = unitaries(5, 4)
JOBS = {
    "ideal": (3, {}),
    "scattershot": (gb.Scattershot(2), {}),
    "selected": (
        3,
        {"noise": gb.Noise(brightness=0.7), "postselect": gb.PostSelect(min_photons=2)},
    ),
    "too many trials for an int64": (
        3,
        {"noise": gb.Noise(transmittance=1e-9), "postselect": gb.PostSelect(detected=3)},
    ),
}


def later_shots(name):
    state, device = JOBS[name]
    sampler = gb.Sampler(STACK, state, rng=2**70, **device)
    sampler.sample(2)
    return sampler.sample(6)


def assert_same_stack(found, expected):
    assert (type(found), repr(found)) == (gb.SampleStack, repr(expected))
    np.testing.assert_array_equal(found.trials, expected.trials)
    for one, other in zip(found, expected, strict=True):
        assert_same_shots(one, other)


def test_it_is_a_sequence_of_samples():
    shots = later_shots("ideal")
    assert repr(shots).startswith("<SampleStack: 6 shots for each of 4 matrices of 5 modes, seed=")
    assert shots.shot_numbers[1].tolist() == [4 * s + 1 for s in range(2, 8)]
    np.testing.assert_array_equal(shots, [one.occupations for one in shots])
    assert_same_shots(shots[-1], shots[np.int64(3)])
    for which in slice(1, None, 2), [1, 3], np.array([False, True, False, True]):
        assert len(shots[which]) == 2
        assert_same_shots(shots[which][1], shots[3])
    with pytest.raises(IndexError, match="no matrix 4"):
        shots[4]
    with pytest.raises(TypeError, match=r"index \.occupations"):
        shots[0, 1]


@pytest.mark.parametrize("which", [slice(None), [3, 1], []])
@pytest.mark.parametrize("name", JOBS)
def test_files_and_pickles_keep_everything(name, which, tmp_path):
    shots = later_shots(name)[which]
    shots.save(tmp_path / "stack.npz")
    assert_same_stack(gb.load_samples(tmp_path / "stack.npz"), shots)
    assert_same_stack(pickle.loads(pickle.dumps(shots)), shots)


def test_stored_stacks_have_a_version_that_earlier_releases_refuse(tmp_path):
    shots = later_shots("ideal")
    shots.save(tmp_path / "stack.npz")
    with np.load(tmp_path / "stack.npz") as members:
        assert members["format_version"] == 3
    assert gb.Sampler(STACK, 2).__getstate__()["format_version"] == 3
    assert gb.Sampler(STACK[0], 2).__getstate__()["format_version"] == 1
    names = [str(argument) for _, argument, _ in pickletools.genops(pickle.dumps(shots))]
    assert not [name for name in names if name.startswith("gpuboson._")]
    with pytest.raises(gb.InputError, match="format version 99"):
        shots.__setstate__({**shots.__getstate__(), "format_version": 99})


@pytest.mark.parametrize(
    "member", ["trials", "matrix", "matrix_indices", "probabilities", "inputs"]
)
def test_a_file_whose_arrays_disagree_is_refused(member, tmp_path):
    later_shots("scattershot").save(tmp_path / "stack.npz")
    with np.load(tmp_path / "stack.npz") as members:
        np.savez(tmp_path / "cut.npz", **{**members, member: members[member][1:]})
    with pytest.raises(gb.InputError, match="differ in length"):
        gb.load_samples(tmp_path / "cut.npz")


def test_only_one_matrixs_shots_go_to_a_csv_file(tmp_path):
    shots = later_shots("ideal")
    with pytest.raises(gb.InputError, match=r"only as \.npz"):
        shots.save(tmp_path / "shots.csv")
    for name in "one.csv", "one.npz":
        shots[2].save(tmp_path / name)
        np.testing.assert_array_equal(gb.load_samples(tmp_path / name).modes, shots.modes[2])


def test_a_pickled_sampler_continues_its_stack():
    sampler = gb.Sampler(STACK, 3, rng=1, noise=gb.Noise(g2=0.1))
    sampler.sample(3)
    assert_same_stack(pickle.loads(pickle.dumps(sampler)).sample(4), sampler.sample(4))


@pytest.mark.parametrize("name", JOBS)
def test_consecutive_calls_join_to_one_call(name):
    state, device = JOBS[name]
    sampler = gb.Sampler(STACK[0], state, rng=1, **device)
    joined = gb.Samples.concatenate([sampler.sample(count) for count in (3, 0, 5)])
    whole = gb.sample(STACK[0], state, shots=8, rng=1, **device)
    assert_same_shots(joined, whole)
    assert (joined.trials, joined.backend) == (whole.trials, whole.backend)


def test_a_join_keeps_only_what_its_parts_share(tmp_path):
    first = gb.sample(STACK[0], 2, shots=3, rng=1)

    def joined_with(matrix, state, **keywords):
        second = gb.sample(matrix, state, shots=2, rng=2, **keywords)
        gb.Samples.concatenate([first, second]).save(tmp_path / "joined.npz")
        joined = gb.load_samples(tmp_path / "joined.npz")
        assert list(joined) == [*first, *second]
        names = "matrix", "input_state", "seed", "probabilities"
        return {name for name in names if getattr(joined, name) is None}

    assert joined_with(STACK[0], 2) == {"seed"}
    assert joined_with(STACK[1], 2) == {"seed", "matrix"}
    assert joined_with(STACK[0], 4) == {"seed", "input_state"}
    assert len(joined_with(STACK[0], 2, noise=gb.Noise(g2=0.2))) == 4


@pytest.mark.parametrize("name", ["ideal", "scattershot", "selected"])
def test_a_stack_is_pooled_as_the_list_of_its_samples_is(name):
    shots = later_shots(name)
    pooled = gb.Samples.concatenate(shots)
    assert_same_shots(pooled, gb.Samples.concatenate(list(shots)))
    assert (len(pooled), pooled.trials, pooled.matrix) == (24, shots.trials.sum(), None)


def test_the_batches_of_a_stack_are_pooled():
    pooled = gb.Samples.concatenate(gb.Sampler(STACK, 2, rng=1).batches(30))
    assert sorted(pooled.shot_numbers) == list(range(120))
    assert pooled.counts() == gb.Samples.concatenate(gb.sample(STACK, 2, shots=30, rng=1)).counts()


def test_shots_from_the_same_random_numbers_are_pointed_out():
    parts = [
        gb.sample(matrix, 2, shots=3, rng=seed)
        for matrix, seed in zip(STACK, [1, 2, 1, 3], strict=True)
    ]
    with pytest.warns(UserWarning, match=r"3 of the joined shots have the seed \(1\)"):
        gb.Samples.concatenate(parts)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([], "one or more Samples"),
        (gb.sample(STACK[0], 2), "one or more Samples"),
        ([np.zeros((2, 5), int)], "one or more Samples"),
        ([gb.sample(STACK[0], 2), gb.sample(np.eye(3), 2)], r"numbers of modes, \[3, 5\]"),
        ([gb.sample(STACK[0], 2), gb.sample(STACK[0], gb.Scattershot(2))], "inputs would be lost"),
    ],
)
def test_what_cannot_be_joined_is_refused(parts, message):
    with pytest.raises(gb.InputError, match=message):
        gb.Samples.concatenate(parts)
