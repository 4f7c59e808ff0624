"""The flags for real devices, and the commands for exact results."""

from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

import gpuboson as gb
from gpuboson._base import progress
from gpuboson._sampling import job_time

from ..devices import OVERLAPS, VISIBILITIES
from ..model.measured import measured
from ..oracles import distribution_by_definition
from ..released.jobs import mesh
from .test_commands import table


def test_every_flag_reaches_its_field(cli, matrix):
    np.savetxt("re.csv", 0.9 * matrix.T.real, delimiter=",")
    np.savetxt("im.csv", 0.9 * matrix.T.imag, delimiter=",")
    result = cli(
        "sample re.csv --imag im.csv --transpose --lossy --scattershot --photons 3 --g2 0.02"
        " --sources 0,2,3,5 --brightness 0.9 --indistinguishability 0.8"
        " --transmittance 1,1,0.5,1,1,0.7"
        " --efficiency 0.95 --dark-count 0.01 --threshold --collision-free --min-photons 2"
        " --heralds 0:1,4:0 --max-trials 1e4 --shots 30 --seed 1 --out a.npz"
    )
    expected = gb.sample(
        0.9 * matrix,
        gb.Scattershot(3, [0, 2, 3, 5]),
        shots=30,
        rng=1,
        lossy=True,
        noise=gb.Noise(0.9, 0.02, 0.8, [1, 1, 0.5, 1, 1, 0.7]),
        detectors=gb.Detectors(0.95, 0.01, True),
        postselect=gb.PostSelect(True, 2, {0: 1, 4: 0}, 10_000),
    )
    loaded = gb.load_samples("a.npz")
    np.testing.assert_array_equal(loaded.modes, expected.modes)
    assert loaded.settings == expected.settings
    assert f"kept 30 of {expected.trials} trials" in result.stderr


def test_a_haar_matrix_takes_a_transmittance_for_each_mode(cli):
    result = cli(
        "sample --haar 4 --photons 2 --transmittance 1,0,1,1 --shots 20 --format occupations"
    )
    assert (table(result).sum(axis=1) == 1).all()


@pytest.mark.parametrize(
    ("made", "read"),
    [
        ("u.txt --photons 3 --out a.csv", "u.txt a.csv --photons 3"),
        ("u.txt --scattershot --photons 2 --out a.csv", "u.txt a.csv"),
        ("--haar 9 --photons 3 --out a.csv", "--haar 9 --photons 3 a.csv"),
        ("u.txt --input 2,0,0,1,0,0 --out a.npz", "a.npz"),
    ],
)
def test_probability_of_a_file(cli, made, read):
    cli(f"sample {made} --shots 20")
    expected = gb.load_samples(made.split()[-1]).probabilities
    np.testing.assert_allclose(table(cli(f"probability {read}"))[:, -1], expected, 1e-10)


def test_exact_results(cli, matrix):
    exact = distribution_by_definition(matrix, [1, 1, 0, 0, 0, 0])
    s, p = np.array(list(exact)), np.array(list(exact.values()))
    printed = table(cli("distribution u.txt --photons 2"))
    assert {tuple(row[:-1]): row[-1] for row in printed} == pytest.approx(exact)
    one = table(cli("probability u.txt --photons 2 --output 0,2,0,0,0,0"))
    assert one[0, -1] == pytest.approx(exact[0, 2, 0, 0, 0, 0])
    assert table(cli("marginal u.txt --photons 2 --modes 3"))[0, 0] == pytest.approx(
        p @ s[:, 3] / 2
    )
    moments = table(cli("moments u.txt --photons 2 --correlations"))
    np.testing.assert_allclose(moments[:, 1], p @ s)
    np.testing.assert_allclose(moments[:, 2:], np.cov(s.T, aweights=p, ddof=0))


def test_algorithm_a(cli, matrix):
    printed = table(cli("sample u.txt --photons 3 --shots 5 --seed 1 --algorithm A"))
    expected = gb.reference.sample_algorithm_a(matrix, 3, shots=5, rng=1)
    np.testing.assert_array_equal(printed[:, :3], expected.modes)


@pytest.fixture
def _short_calibration(monkeypatch):
    """Shortens the timing run behind an estimate, for tests that do not need it to be accurate."""
    monkeypatch.setattr(job_time, "_CALIBRATION_SECONDS", 0.01)


@pytest.mark.usefixtures("_short_calibration")
def test_estimate(cli):
    result = cli("estimate --photons 55 --modes 3000 --backend cpu")
    assert result.stdout.startswith("seconds,bytes,backend\n")
    assert "about" in result.stderr


@pytest.mark.usefixtures("_short_calibration")
def test_zeros_and_repeats_lift_the_limit(cli):
    np.save("mesh.npy", mesh(140, 3))
    for job in "mesh.npy --photons 70", "--haar 200 --input-modes " + ",".join("01" * 35):
        assert len(cli(f"sample {job}").stdout.splitlines()[1].split(",")) == 70 + 1
        assert cli(f"estimate {job} --transmittance 0.9").stdout.endswith(",cpu\n")
    assert "name a file, or use --haar" in cli("estimate --photons 3", status=2).stderr


@pytest.mark.usefixtures("_short_calibration")
@pytest.mark.parametrize("line", ["sample --haar 3000 --photons 55", "permanent --haar 55"])
def test_a_long_job_says_so_as_it_starts(cli, monkeypatch, line):
    def say_and_interrupt(message, say=progress.say):
        say(message)
        raise KeyboardInterrupt  # the job would take years

    monkeypatch.setattr(progress, "say", say_and_interrupt)
    messages = cli(line, status=130).stderr.splitlines()
    said = next(text for text in messages if not text.startswith("seed"))
    assert "over an hour" in said


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sample u.txt --efficiency 90", "efficiency must"),
        ("sample u.txt --transmittance half", "--transmittance must"),
        ("sample u.txt --heralds 0", "mode:count"),
        ("sample u.txt --scattershot", "needs --photons"),
        ("sample u.txt --sources 0,1", "needs --scattershot"),
        ("sample u.txt --threshold --heralds 0:2", "threshold"),
        ("sample u.txt --algorithm a --g2 0.1", "no noise"),
        ("sample --haar 4 --imag u.txt", "describe a file"),
        ("probability u.txt --output 1,1", "2 modes"),
        ("probability", "no events"),
        ("distribution --haar 400 --photons 20", "`sample`"),
    ],
)
def test_bad_flags_give_status_2(cli, line, message):
    assert message in cli(line, status=2).stderr


def test_the_flags_for_overlaps_pixels_and_coincidences(cli, matrix):
    np.savetxt("v.csv", VISIBILITIES, delimiter=",")
    np.save("g.npy", OVERLAPS)
    cli(
        "sample u.txt --photons 3 --visibilities v.csv --transmittance 0.01"
        " --pixels 2,2,none,1,4,2 --detected 2: --shots 30 --seed 1 --out a.npz"
    )
    detectors, rules = gb.Detectors(pixels=[2, 2, None, 1, 4, 2]), gb.PostSelect(detected=(2, None))
    noise = gb.Noise(transmittance=0.01, visibilities=VISIBILITIES)
    keywords = {"noise": noise, "detectors": detectors}
    expected = gb.sample(matrix, 3, shots=30, rng=1, postselect=rules, **keywords)
    loaded = gb.load_samples("a.npz")
    assert loaded.settings == expected.settings
    np.testing.assert_array_equal(loaded.modes, expected.modes)

    def assert_scored(flags, **more):
        found = np.genfromtxt(cli(f"probability a.npz {flags}").stdout.split(), delimiter=",")
        wanted = gb.probability(matrix, 3, expected, **keywords | more)
        assert found[1:, -1] == pytest.approx(wanted, rel=1e-9, abs=0)

    assert_scored("")
    assert_scored("--detected 2:", postselect=rules)
    assert_scored("--overlaps g.npy", noise=gb.Noise(transmittance=0.01, overlaps=OVERLAPS))
    cli("sample u.txt --photons 3 --overlaps g.npy --out g.npy", status=2)
    np.testing.assert_array_equal(np.load("g.npy"), OVERLAPS)


def test_bins_and_moments_of_a_device(cli, matrix):
    keywords = {"noise": gb.Noise(g2=0.1), "detectors": gb.Detectors(pixels=2)}
    flags = "u.txt --photons 3 --g2 0.1 --pixels 2"
    exact = gb.binned_distribution(matrix, 3, [[0, 1, 2, 5], [3]], **keywords)
    rows = table(cli(f"binned {flags} --bins 0-2,5/3"))
    assert rows[:, 2] == pytest.approx(exact[tuple(rows[:, :2].T.astype(int))])
    assert rows[:, 2].sum() == pytest.approx(1)
    means = table(cli(f"moments {flags}"))[:, 1]
    assert means == pytest.approx(gb.mean_occupations(matrix, 3, **keywords))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sample u.txt --detected 4-6", "4:6"),
        ("sample u.txt --pixels many", "4,4,1,none"),
        ("sample u.txt --visibilities missing.csv", "missing.csv"),
        ("binned u.txt --bins 3-1", "0-3,7/4-6"),
    ],
)
def test_bad_device_flags(cli, line, message):
    assert message in cli(line, status=2).stderr


@pytest.fixture
def projected(matrix):
    """Saves a matrix measured for inputs 0, 2 and 3 as m.txt. Returns it and its projection."""
    given, nearest = np.zeros((2, 6, 6), complex)
    given[:, [0, 2, 3]] = measured(matrix[:, [0, 2, 3]], 0.05, 1)
    nearest[:, [0, 2, 3]] = scipy.linalg.polar(given[:, [0, 2, 3]])[0]
    np.savetxt("m.txt", given)
    np.savetxt("nearest.txt", nearest)
    return given, nearest


@pytest.mark.parametrize(
    "command",
    [
        "sample {} --input-modes 0,2,2,3 --shots 20 --seed 1",
        "sample {} --scattershot -n 2 --sources 0,2,3 --shots 20 --seed 1",
        "distribution {} --input-modes 0,2,3 --transmittance 0.9",
        "binned {} --input-modes 0,2,3 --bins 0-2",
        "marginal {} --input-modes 0,2,3 --modes 1",
        "moments {} --input-modes 0,2,3",
    ],
)
def test_the_flag_that_an_error_names_gives_the_nearest_isometry(cli, projected, command):
    assert "--nearest-isometry" in cli(command.format("m.txt"), 2).stderr
    result = cli(command.format("m.txt --nearest-isometry"))
    expected = cli(command.format("nearest.txt"))
    np.testing.assert_allclose(table(result), table(expected), atol=1e-12)
    farthest = np.linalg.norm(np.subtract(*projected), axis=0).max()
    assert "3 occupied columns moved" in result.stderr
    assert f"by {farthest:.2g} at most" in result.stderr


def test_a_run_stores_the_nearest_isometry(cli, projected):
    for shots in 10, 20:
        cli(f"run m.txt --nearest-isometry --input-modes 0,2,3 --dir job --shots {shots}")
    np.testing.assert_allclose(gb.load_samples("job").matrix, projected[1], atol=1e-13)


@pytest.mark.parametrize("command", ["sample", "moments", "estimate", "validate", "probability"])
def test_the_nearest_isometry_is_never_lossy(cli, command):
    assert "drop one" in cli(f"{command} u.txt -n 2 --nearest-isometry --lossy", 2).stderr


def test_the_nearest_isometry_hides_no_other_mistake(cli, matrix):
    for wrong, advice in (abs(matrix) ** 2, "--phase"), (matrix[:3], "--transpose"):
        np.savetxt("wrong.txt", wrong)
        assert advice in cli("sample wrong.txt -n 3 --nearest-isometry", 2).stderr
    np.savetxt("real.txt", matrix.real)
    with pytest.warns(UserWarning, match="another device"):
        cli("sample real.txt --nearest-isometry")
    assert "No such option" in cli("permanent u.txt --nearest-isometry", 2).stderr


def test_visibilities_may_be_a_list_of_pairs(cli):
    Path("pairs.csv").write_text("a,b,V\n1,2,94%\n1,3,91%\n2,3,93%\n")
    cli("sample u.txt -n 3 --visibilities pairs.csv -o shots.npz")
    expected = [[1, 0.94, 0.91], [0.94, 1, 0.93], [0.91, 0.93, 1]]
    np.testing.assert_allclose(
        gb.load_samples("shots.npz").settings["noise"].visibilities, expected
    )


def test_events_are_judged_by_the_nearest_isometry_for_their_own_input(cli, projected):
    shots = gb.sample(projected[1], {0: 1, 2: 1, 3: 1}, shots=200, rng=1)
    shots.save("shots.npz")
    shots.save("shots.csv")
    for events in "shots.npz", "shots.csv --input-modes 0,2,3":
        result = cli(f"probability m.txt {events} --nearest-isometry")
        np.testing.assert_allclose(table(result)[:, -1], shots.probabilities)
        assert result.stderr.count("columns moved") == 1
    assert "moved" in cli("validate m.txt shots.npz --nearest-isometry --budget 0.01").stderr


def test_the_nearest_isometry_is_not_ignored_for_a_stored_job(cli):
    cli("run u.txt -n 2 --lossy --dir job")
    assert "--no-lossy" in cli("probability job --nearest-isometry", 2).stderr
    assert "needs the matrix" in cli("run --dir job --nearest-isometry", 2).stderr


def test_a_run_resumes_whatever_the_diagonal_of_its_visibilities(cli, matrix):
    pairs = np.array([[0, 0.9], [0.9, 0]])
    gb.run(matrix, 2, dir="job", shots=5, noise=gb.Noise(visibilities=pairs))
    np.savetxt("v.txt", pairs)
    assert "9 of 9" in cli("run u.txt -n 2 --visibilities v.txt --dir job --shots 9").stderr
    np.savetxt("v.txt", pairs / 2)
    assert "differ" in cli("run u.txt -n 2 --visibilities v.txt --dir job", 2).stderr
