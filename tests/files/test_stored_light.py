"""``photon_numbers`` and a `Superposition` in files, pickles, run folders and commands."""

import dataclasses
import json
import pickle

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._base import versions

from ..cli.conftest import cli, matrix  # noqa: F401
from ..oracles import unitary

U = unitary(4, 1)
TERMS = {(1, 0, 0, 1): 0.6, (0, 1, 1, 0): 0.64j, (0, 0, 1, 0): -0.48}
BELL = gb.Superposition(TERMS)
PAIRS = gb.Noise(photon_numbers=[gb.sources.spdc(0.4), [0.2, 0.8]], transmittance=0.8)
JOBS = {
    "superposition": {"input_state": BELL},
    "lossy superposition": {"input_state": BELL, "noise": gb.Noise(transmittance=0.8)},
    "photon numbers": {"input_state": 2, "noise": PAIRS},
    "scattershot": {"input_state": gb.Scattershot(1, 2), "noise": PAIRS},
}
each_job = pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)


def assert_repeats(stored, original):
    """Checks that stored shots are the original ones, and that their job gives them again."""
    shots, job = original.modes.shape[-2], (stored.matrix, stored.input_state)
    again = gb.sample(*job, shots=shots, rng=stored.seed, **stored.settings)
    assert stored.settings == original.settings
    assert np.array_equal(stored.modes, original.modes)
    assert np.array_equal(again.modes, original.modes)


@each_job
@pytest.mark.parametrize("matrices", [U, np.stack([U, U.T])], ids=["one", "stack"])
def test_a_file_and_a_pickle_hold_the_job(job, matrices, tmp_path):
    shots = gb.sample(matrices, shots=40, rng=1, **job)
    shots.save(tmp_path / "a.npz")
    assert_repeats(gb.load_samples(tmp_path / "a.npz"), shots)
    assert_repeats(pickle.loads(pickle.dumps(shots)), shots)
    with np.load(tmp_path / "a.npz") as archive:
        assert archive["format_version"] == 4 == versions.NEWEST_VERSION


@each_job
def test_a_pickled_sampler_goes_on(job):
    sampler = gb.Sampler(U, rng=1, **job)
    sampler.sample(10)
    assert sampler.__getstate__()["format_version"] == 4
    later = pickle.loads(pickle.dumps(sampler)).sample(30)
    assert np.array_equal(later.modes, gb.sample(U, shots=40, rng=1, **job).modes[10:])


@each_job
def test_a_run_folder_is_resumed_without_its_arguments(job, tmp_path):
    gb.run(U, shots=10, rng=1, dir=tmp_path, **job)
    gb.run(shots=40, dir=tmp_path)
    assert_repeats(gb.load_samples(tmp_path), gb.sample(U, shots=40, rng=1, **job))
    assert json.loads((tmp_path / "manifest.json").read_text())["format_version"] == 4


def test_a_folder_refuses_another_superposition_but_not_a_rounded_one(tmp_path):
    gb.run(U, BELL, shots=10, rng=1, dir=tmp_path)
    for other in gb.Superposition({**TERMS, (1, 0, 0, 1): -0.6}), [1, 1, 1, 1]:
        with pytest.raises(gb.InputError, match="terms of the Superposition differ"):
            gb.run(U, other, shots=20, rng=1, dir=tmp_path)
    gb.run(U, gb.Superposition({**TERMS, (1, 0, 0, 1): 0.6 + 1e-15}), shots=20, dir=tmp_path)
    assert gb.load_samples(tmp_path).input_state == BELL


def test_a_folder_refuses_other_photon_numbers_but_not_rounded_ones(tmp_path):
    def run(squeezing):
        lists = gb.sources.spdc(squeezing), [0.2, 0.8]
        noise = dataclasses.replace(PAIRS, photon_numbers=lists)
        gb.run(U, 2, shots=10, rng=1, dir=tmp_path, noise=noise)

    run(0.4)
    run(0.4 + 1e-15)
    with pytest.raises(gb.InputError, match="photon_numbers differ"):
        run(0.41)


def test_the_flag_takes_a_list_or_a_file(cli):  # noqa: F811
    with open("p.csv", "w") as file:
        file.write("0,0.5,0.5\n0.2,0.8\n")
    for text, lists in ("0,0.5,0.5", [0, 0.5, 0.5]), ("p.csv", [[0, 0.5, 0.5], [0.2, 0.8]]):
        cli(f"sample u.txt -n 2 --photon-numbers {text} --shots 20 --seed 1 --out a.npz")
        noise = gb.Noise(photon_numbers=lists)
        expected = gb.sample(unitary(6, 1), 2, shots=20, rng=1, noise=noise)
        assert_repeats(gb.load_samples("a.npz"), expected)
    assert "drop g2" in cli("sample u.txt -n 2 --photon-numbers 0,1 --g2 0.1", 2).output
    assert "0,0.98,0.02" in cli("sample u.txt -n 2 --photon-numbers 0,one", 2).output
    assert "p.csv" in cli("sample u.txt -n 2 --photon-numbers p.csv --out p.csv", 2).output


def test_a_flag_replaces_the_stored_description_of_the_sources(cli):  # noqa: F811
    sources = {
        "--g2 0.1": gb.Noise(g2=0.1),
        "--photon-numbers 0,0.9,0.1": gb.Noise(photon_numbers=[0, 0.9, 0.1]),
    }
    for stored in sources.values():
        shots = gb.sample(U, 2, shots=5, rng=1, noise=stored)
        shots.save("a.npz")
        for flag, noise in sources.items():
            cli(f"probability a.npz {flag} --out b.npz")
            expected = gb.probability(U, 2, shots.occupations, noise=noise)
            assert gb.load_samples("b.npz").probabilities == pytest.approx(expected)


def test_commands_take_a_stored_superposition_or_refuse_it_by_name(cli):  # noqa: F811
    shots = gb.sample(U, BELL, shots=30, rng=1)
    shots.save("a.npz")
    cli("probability a.npz --out b.npz")
    assert gb.load_samples("b.npz").probabilities == pytest.approx(shots.probabilities)
    cli("plot a.npz --out a.png")
    assert "Superposition" in cli("validate a.npz", 2).output
