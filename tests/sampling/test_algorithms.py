"""Every entry in the table of algorithms works with sources, detectors, selection and runs."""

import json

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._engines.batch_data import ConsecutiveShots
from gpuboson._engines.cpu import CpuMatrix
from gpuboson._engines.selector import EngineSelector
from gpuboson._model.experiment_checks import check_experiment
from gpuboson._model.settings import Settings
from gpuboson._runs.manifest import open_for
from gpuboson._sampling.algorithm_b import AlgorithmB
from gpuboson._sampling.algorithms import ALGORITHMS
from gpuboson._sampling.interferometer import Interferometer
from gpuboson._sampling.job import Job

from .. import devices
from ..checker import assert_follows
from ..devices import DEVICES, THREE, U
from ..oracles import device_distribution

SELECTIVE = {
    "noise": gb.Noise(0.9, 0.02, 0.9, 0.9),
    "detectors": gb.Detectors(dark_count=0.01),
    "postselect": gb.PostSelect(collision_free=True, min_photons=2),
}
JOBS = {"ideal": (THREE, {}), "selective": (gb.Scattershot(3), SELECTIVE)}


@pytest.fixture(params=ALGORITHMS)
def algorithm(request):
    return request.param


def experiment_of(algorithm, matrix, state, **keywords):
    experiment = check_experiment(matrix, state, Settings.of(**keywords))
    return experiment.with_settings(algorithm=algorithm)


def shots_of(experiment, numbers):
    return Job(experiment, seed=1).bind(EngineSelector()).make_shots(numbers)


def assert_a_run_gives_the_shots(folder, algorithm, name, **keywords):
    """Starts a folder for the job, runs it in two steps, and compares it with one direct call."""
    state, settings = JOBS[name]
    experiment = experiment_of(algorithm, U, state, **settings)
    open_for(folder, experiment, seed=1, shots=25, layout="modes")
    gb.run(dir=folder, **keywords)
    gb.run(dir=folder, shots=60, **keywords)
    found, expected = gb.load_samples(folder), shots_of(experiment, range(60))
    np.testing.assert_array_equal(found.modes, expected.modes)
    assert found.trials == expected.trials


@pytest.mark.parametrize("name", DEVICES)
def test_shots_follow_the_devices_distribution(algorithm, name):
    matrix, state, keywords = devices.arguments(name)
    shots = shots_of(experiment_of(algorithm, matrix, state, **keywords), range(2000))
    assert_follows(shots.counts(), devices.exact_distribution(name))


@pytest.mark.parametrize("rules", [{"heralds": {1: 1}}, {"detected": 3}], ids=str)
def test_selected_shots_follow_the_kept_distribution(algorithm, rules):
    matrix, state, keywords = devices.arguments("everything")
    keywords["postselect"] = gb.PostSelect(**rules)
    shots = shots_of(experiment_of(algorithm, matrix, state, **keywords), range(1500))
    assert_follows(shots.counts(), devices.kept_distribution("everything", **rules)[0])


@pytest.mark.parametrize("postselect", [None, gb.PostSelect(heralds={0: 1})])
def test_ideal_shots_carry_their_probability(algorithm, postselect):
    state = 2, 0, 1, 1
    shots = shots_of(experiment_of(algorithm, U, state, postselect=postselect), range(50))
    exact = device_distribution(U, state, False, {}, {})
    expected = [exact[tuple(outcome)] for outcome in shots.occupations.tolist()]
    np.testing.assert_allclose(shots.probabilities, expected, rtol=1e-10)


@pytest.mark.parametrize("name", JOBS)
def test_a_shot_depends_on_its_number_alone(algorithm, name):
    state, settings = JOBS[name]
    experiment = experiment_of(algorithm, U, state, **settings)
    whole, part = shots_of(experiment, range(40)), shots_of(experiment, range(23, 40))
    np.testing.assert_array_equal(part.modes, whole.modes[23:])
    assert len(shots_of(experiment, range(0))) == 0


@pytest.mark.parametrize("name", JOBS)
def test_a_run_folder_keeps_its_algorithm(algorithm, name, tmp_path):
    assert_a_run_gives_the_shots(tmp_path, algorithm, name)


def test_only_other_algorithms_than_b_need_a_later_format(algorithm, tmp_path):
    open_for(tmp_path, experiment_of(algorithm, U, THREE), seed=1, shots=1, layout="modes")
    version = json.loads((tmp_path / "manifest.json").read_text())["format_version"]
    assert version == 1 if algorithm == "b" else version >= 3


def test_a_folder_of_another_algorithm_is_another_job(tmp_path):
    open_for(tmp_path, experiment_of("a", U, THREE), seed=1, shots=1, layout="modes")
    with pytest.raises(gb.InputError, match="the algorithm is a there, not b"):
        gb.run(U, THREE, dir=tmp_path, algorithm="b")


def test_a_folder_of_an_unknown_algorithm_is_refused(tmp_path):
    open_for(tmp_path, experiment_of("later", U, THREE), seed=1, shots=1, layout="modes")
    with pytest.raises(gb.InputError, match="algorithm 'later'.*upgrade"):
        gb.run(dir=tmp_path)


def test_algorithm_a_gives_files_that_every_release_reads(tmp_path):
    gb.reference.sample_algorithm_a(U, THREE, shots=3, rng=1).save(tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as stored:
        assert (stored["format_version"], stored["backend"]) == (1, "algorithm A")


def test_a_batch_that_ran_out_of_memory_is_not_tried_again_by_a_later_call(monkeypatch):
    monkeypatch.setattr("gpuboson._sampling.algorithm_b._ONE_BATCH_WORK", 0)
    """Perceval's backend makes a new `AlgorithmB` for each of its many calls."""
    sizes, start = [], CpuMatrix.start

    def start_at_most_10(matrix, plan, columns, shots, head_start):
        sizes.append(len(shots.numbers))
        if sizes[-1] > 10:
            raise MemoryError
        return start(matrix, plan, columns, shots, head_start)

    monkeypatch.setattr(CpuMatrix, "start", start_at_most_10)
    interferometer = Interferometer.of(check_experiment(U, THREE))
    engine = EngineSelector("cpu").select()
    for _ in range(2):
        algorithm = AlgorithmB(
            interferometer, engine, AlgorithmB.make_plan(interferometer, engine.methods)
        )
        algorithm.sample_fixed_input(np.arange(3, dtype=np.int32), ConsecutiveShots(1, range(20)))
    assert sizes == [20, 10, 10, 10, 10]
