import pytest


def test_run_status_and_collect(cli):
    job = "u.txt --photons 3 --shots 80 --seed 1 --format occupations"
    cli(f"run {job} --dir d --shard 0/2")
    shown = cli("status d").stdout
    assert all(part in shown for part in ("40 of 80", "10-19, 30-39", "a second", "time left"))
    assert "10-19" in cli("collect d --out a.csv", status=2).stderr
    assert cli("collect d --partial").stdout.count("\n") == 41
    assert "the seed is 1 there" in cli(f"run {job} --seed 2 --dir d", status=2).stderr
    assert "80 of 80" in cli("run --dir d").stderr
    assert cli("collect d").stdout == cli(f"sample {job}").stdout
    cli("collect d --out a.npz")
    assert cli("probability a.npz").stdout == cli("probability d").stdout


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run u.txt --dir d --shard 2/2", "from 0 to N - 1"),
        ("run u.txt --dir d --shard 1", "I/N"),
        ("run u.txt --dir u.txt", "cannot make the folder"),
        ("run --dir d", "--haar"),
        ("run u.txt --dir d --scheduler nowhere.json", "neither a file"),
        ("status .", "not a run folder"),
        ("collect nowhere --out a.npz", "not a run folder"),
    ],
)
def test_bad_flags_give_status_2(cli, line, message):
    assert message in cli(line, status=2).stderr
