"""`gpuboson estimate` with post-selection, an algorithm, or a job that is too large to run."""

import pytest

from gpuboson._sampling import job_time


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--haar 900 -n 70", "years and "),
        ("--haar 256 -n 100 --transmittance 0.5", "`sample` would refuse"),
        ("--haar 100 -n 100 --transmittance " + ",".join(["0.6", "0.7"] * 50), "would refuse"),
        ("--haar 256 -n 100 --transmittance 0.2 --threshold --detected 20", "Post-selection keeps"),
        ("--haar 12 -n 4 --algorithm progressive", "by progressive sampling"),
    ],
    ids=["ideal", "lossy", "unequal", "clicks", "progressive"],
)
def test_estimate_always_answers(cli, monkeypatch, flags, said):
    monkeypatch.setattr(job_time, "_CALIBRATION_SECONDS", 0.01)
    result = cli(f"estimate {flags}")
    header, row = result.stdout.splitlines()
    assert header == "seconds,bytes,backend"
    assert float(row.split(",")[0]) > 0
    assert said in result.stderr
    assert "note:" not in result.stderr
