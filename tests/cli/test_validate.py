import json
import os

import numpy as np
import pytest

import gpuboson as gb


def test_from_a_labs_files_to_a_verdict(cli, matrix):
    events = gb.sample(matrix, 3, shots=3000, rng=1, postselect=gb.PostSelect(True))
    rows, counts = np.unique(events.modes + 1, axis=0, return_counts=True)
    with open("counts.csv", "w") as file:
        file.writelines(
            f"{tuple(row.tolist())}\t{n}\n" for row, n in zip(rows, counts, strict=True)
        )
    job = "validate u.txt counts.csv --input 1,1,1,0,0,0 --seed 1"
    assert "\nCONSISTENT" in cli(f"{job} --collision-free --plot a.svg").stdout
    assert os.path.getsize("a.svg") > 10_000
    job += " --budget 0.1"  # enough to reject a wrong model
    unselected = json.loads(cli(f"{job} --json").stdout)
    assert (unselected["consistent"], "--collision-free" in unselected["notes"][0]) == (False, True)
    assert "NOT CONSISTENT" in cli(f"{job} --collision-free --transpose").stdout


def test_a_run_folder_supplies_its_own_job(cli):
    cli("run u.txt --photons 3 --efficiency 0.8 --shots 2000 --seed 1 --dir d")
    assert json.loads(cli("validate d --json --seed 2").stdout)["consistent"]


@pytest.mark.parametrize("files", ["a.npz", "a.csv", "u.txt a.csv --photons 3 --collision-free"])
def test_plot(cli, files):
    for name in "a.npz", "a.csv":
        cli(f"sample u.txt --photons 3 --collision-free --shots 100 --out {name}")
    cli(f"plot {files} --out a.png")
    assert os.path.getsize("a.png") > 10_000


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("validate u.txt missing.csv", "cannot read"),
        ("validate u.txt u.txt", "line 1"),
        ("validate u.txt missing.csv --plot a.docx", ".png"),
        ("plot missing.csv --out no/a.png", "does not exist"),
    ],
)
def test_bad_flags_give_status_2(cli, line, message):
    assert message in cli(line, status=2).stderr


def test_a_fit_reports_the_fitted_settings(cli):
    cli("sample u.txt --photons 3 --indistinguishability 0.8 --shots 9000 --seed 1 --out a.csv")
    job = "validate u.txt a.csv --photons 3 --seed 1 --fit"
    assert "CONSISTENT with a device of visibility 0." in cli(job).stdout
    noise = json.loads(cli(f"{job} --json").stdout)["fitted"]["noise"]
    assert noise["indistinguishability"] == pytest.approx(0.8, abs=0.05)


def test_rivals_and_the_matrixs_error(cli):
    for name, flags in ("a", "--seed 1"), ("b", "--seed 2 --indistinguishability 0.5"):
        cli(f"sample u.txt --photons 3 --shots 2000 {flags} --out {name}.csv")
    job = "validate u.txt a.csv --photons 3 --seed 1 --json"
    report = json.loads(cli(f"{job} --matrix-error 0.01 --rival half=b.csv").stdout)
    assert (report["matrix_error"], report["interference_order"]) == (0.01, 3)
    assert "and half sampling are rejected" in report["verdict"]
    for flags, message in [
        ("--rival b.csv", "NAME=FILE"),
        ("--rival a=b.csv --rival a=a.csv", "twice"),
        ("--rival a=missing.csv", "cannot read"),
        ("--matrix-error 5", "not a percentage"),
    ]:
        assert message in cli(f"{job} {flags}", status=2).stderr
