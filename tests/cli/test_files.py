"""What commands report about the files that they read, and what they take from gpuboson's own."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpuboson as gb


def probabilities(result):
    return [float(line.rpartition(",")[2]) for line in result.stdout.splitlines()[1:]]


@pytest.fixture
def frame(matrix):
    shots = gb.sample(matrix, 3, shots=200, rng=1)
    return pd.DataFrame(shots.occupations).add_prefix("ch").assign(timestamp=np.arange(200) * 7)


def test_one_line_says_what_was_read_from_each_file(cli, frame):
    frame.to_csv("events.csv", index=False)
    assert cli("probability u.txt events.csv --photons 3").stderr.splitlines() == [
        "u.txt: a complex matrix of 6 x 6",
        "events.csv: 200 events of 3 photons in 6 modes; ignored: timestamp",
    ]


def test_it_says_what_the_labels_changed(cli):
    Path("a.csv").write_text("Chip 7\n,out1,out0,note\nin0,0.1,0.2,ok\nin1,0.3,0.4,ok\n")
    assert cli("permanent a.csv").stderr.splitlines()[0] == (
        "a.csv: a real matrix of 2 x 2; modes put in the order of their labels; transposed, as its "
        "rows are inputs; ignored: line 1, note"
    )


def test_it_names_a_row_of_totals_first(cli, frame):
    frame.loc["Total"] = frame.sum()
    frame.to_csv("events.csv")
    assert cli("probability u.txt events.csv --photons 3").stderr.splitlines()[1:] == [
        "events.csv: 200 events of 3 photons in 6 modes; ignored: line 202, timestamp"
    ]


def test_text_from_a_file_cannot_control_the_terminal(cli, frame):
    frame.assign(**{"note\x1b[2J": "a"}).to_csv("events.csv")
    assert "note\\x1b[2J" in cli("probability u.txt events.csv --photons 3").stderr


@pytest.mark.parametrize(
    "columns", ["ch0,ch1,ch2,ch3,ch4,ch5", "0-5", '"range(0, 6)"', '"[0, 1, 2, 3, 4, 5]"']
)
def test_the_flags_that_errors_name(cli, frame, columns):
    frame.drop(columns="timestamp").value_counts().rename("w").to_csv("counts.csv")
    command = "probability u.txt counts.csv --photons 3"
    assert "(--count)" in cli(command, status=2).stderr
    assert len(probabilities(cli(f"{command} --columns {columns} --count w"))) == 200
    assert len(probabilities(cli(f"{command} --count none"))) < 57


def test_the_other_flags_for_events(cli):
    Path("a.json").write_text(json.dumps({"a": [[0, 1], [2, 3]], "b": [[0, 5], [2, 2], [1, 1]]}))
    Path("a.csv").write_text("0,1\n0,4\n\n3\n")
    assert "3 events" in cli("probability u.txt a.json --photons 2 --events-key b").stderr
    said = cli("probability u.txt a.csv --photons 2 --header --vacuum --layout modes").stderr
    assert "3 events of 0 to 2 photons" in said


DEVICES = {
    "lossy": {"lossy": True},
    "loss at both ends": {
        "noise": gb.Noise(0.9, transmittance=np.linspace(0.5, 1, 6)),
        "detectors": gb.Detectors(np.linspace(1, 0.6, 6)),
    },
    "other imperfections": {"noise": gb.Noise(g2=0.05), "detectors": gb.Detectors(threshold=True)},
}


@pytest.mark.parametrize("files", ["a.npz", "u.npy a.npz", "run"])
@pytest.mark.parametrize("device", DEVICES)
def test_probability_uses_the_stored_input_and_settings(cli, matrix, device, files):
    job = matrix * (0.8 if device == "lossy" else 1), [0, 1, 0, 2, 0, 0]
    np.save("u.npy", job[0])
    gb.run(*job, dir="run", shots=30, rng=1, **DEVICES[device])
    gb.collect("run", "a.npz")
    exact = gb.distribution(*job, **DEVICES[device])
    expected = [exact[tuple(row)] for row in gb.load_samples("a.npz").occupations.tolist()]
    np.testing.assert_allclose(probabilities(cli(f"probability {files}")), expected, rtol=1e-10)


def test_a_flag_replaces_only_its_own_setting(cli, matrix):
    shots = gb.sample(matrix, 2, shots=20, rng=1, noise=gb.Noise(0.9, transmittance=0.5))
    shots.save("a.npz")
    exact = gb.distribution(matrix, 2, noise=gb.Noise(0.9))
    expected = [exact[tuple(row)] for row in shots.occupations.tolist()]
    np.testing.assert_allclose(probabilities(cli("probability a.npz --transmittance 1")), expected)


def test_with_scattershot_each_probability_is_given_its_input(cli, matrix):
    noise = gb.Noise(indistinguishability=0.5)
    shots = gb.sample(matrix, gb.Scattershot(2), shots=10, rng=1, noise=noise)
    shots.save("a.npz")
    expected = [
        gb.distribution(matrix, np.bincount(inputs, minlength=6), noise=noise)[tuple(row)]
        for inputs, row in zip(shots.inputs, shots.occupations.tolist(), strict=True)
    ]
    np.testing.assert_allclose(probabilities(cli("probability a.npz")), expected)


def test_the_clicks_of_a_large_device_have_their_probabilities(cli):
    """There is one photon more than there are clicks, and it is in a mode that clicked."""
    cli("sample --haar 60 --photons 12 --threshold --detected 11 --shots 2 --seed 1 --out a.npz")
    shots = gb.load_samples("a.npz")
    arrivals = [row + np.eye(60, dtype=int)[row > 0] for row in shots.occupations]
    expected = gb.probability(shots.matrix, shots.input_state, arrivals).sum(axis=1)
    np.testing.assert_allclose(probabilities(cli("probability a.npz")), expected, rtol=1e-9)


def test_imperfections_in_too_large_a_device_are_refused_by_their_cost(cli):
    cli("sample --haar 400 --photons 22 --threshold --g2 0.01 --shots 2 --seed 1 --out a.npz")
    assert "would take about" in cli("probability a.npz", status=2).stderr


def test_validate_and_plot_use_the_stored_settings_beside_a_matrix(cli, matrix, monkeypatch):
    np.save("u.npy", 0.8 * matrix)
    gb.sample(0.8 * matrix, 3, shots=300, rng=1, lossy=True).save("a.npz")
    command = "validate {} a.npz --seed 1 --budget 0.1 --json"
    assert cli(command.format("u.npy")).stdout == cli(command.format("")).stdout
    assert "orthonormal" in cli(command.format("u.npy --no-lossy"), status=2).stderr

    drawn = []
    monkeypatch.setattr(gb.Samples, "plot", lambda shots, _: drawn.append(shots))
    cli("plot u.npy a.npz --out a.png")
    cli("plot a.npz --out a.png --efficiency 0.5")
    assert [shots.input_state.sum() for shots in drawn] == [3, 3]
    assert [shots.settings for shots in drawn] == [
        {"lossy": True},
        {"lossy": True, "detectors": gb.Detectors(0.5)},
    ]


@pytest.mark.parametrize("command", ["probability", "validate", "plot --out a.png"])
def test_the_input_is_asked_for_if_the_events_have_too_few_photons(cli, frame, command):
    frame.to_csv("events.csv")
    assert "--photons 3" in cli(f"{command} u.txt events.csv", status=2).stderr


def test_a_command_that_reads_no_file_does_not_load_the_readers():
    code = "import sys, gpuboson._cli; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "gpuboson._cli.events" in loaded.stdout
    assert "gpuboson._files.decode" not in loaded.stdout


def test_a_part_of_postselected_shots_is_copied_without_trials(cli, matrix):
    shots = gb.sample(matrix, 3, shots=20, rng=1, postselect=gb.PostSelect(collision_free=True))
    shots[5:9].save("part.npz")
    cli("probability part.npz -o copy.npz")
    copy = gb.load_samples("copy.npz")
    assert (list(copy), copy.trials) == (list(shots)[5:9], None)
