"""``gpuboson selftest --report``: its file, and what it does when a step goes wrong."""

import functools
import json
import os
import platform
from pathlib import Path

import pytest
from typer.testing import CliRunner

import gpuboson as gb
from gpuboson._cli import app
from gpuboson._selftest import privacy, report, steps, worker
from gpuboson._selftest.steps import Step

from ..processes import ROOT, environment, finish, start
from . import planted


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the command, perhaps with other steps. Returns its result and its report."""

    def run(*calls, backend="numpy", limit=100):
        if calls:
            named = [Step("check", str(i), call, limit) for i, call in enumerate(calls)]
            monkeypatch.setattr(report, "all_steps", lambda keywords: named)
        path = tmp_path / "report.json"
        line = ["selftest", "--report", str(path), *(["--backend", backend] if backend else [])]
        result = CliRunner().invoke(app, line, catch_exceptions=False)
        return result, json.loads(path.read_text())

    return run


def statuses(found):
    return [step["status"] for step in found["steps"]]


def test_no_failure_stops_the_rest(run, tmp_path):
    (tmp_path / "report.json").write_text("an older report")
    calls = planted.wrong, planted.too_long, planted.wrong_once, planted.wrong_once, planted.crash
    result, found = run(planted.process_id, *calls, planted.process_id)
    assert statuses(found) == ["passed", "wrong", "left out", "wrong", "wrong", "crashed", "passed"]
    assert (result.exit_code, found["complete"]) == (1, True)
    assert "4 checks FAILED" in result.stdout
    assert (found["format"], found["version"]) == ("gpuboson selftest report", 1)
    assert found["host"]["gpuboson"] == gb.__version__
    assert found["failures"][0] == "numpy: 1: the relative error is 1.0e+00"
    assert "passed when it was repeated" in found["failures"][1]
    assert "Segmentation fault" in found["failures"][3]
    assert 'File "tests/selftest/planted.py"' in found["steps"][5]["details"]
    assert found["steps"][5]["details"].startswith("Fatal Python error")  # and no earlier output
    assert found["left_out"] == ["numpy: 2: it would take a year"]
    assert os.listdir(tmp_path) == ["report.json"]
    with pytest.raises(ProcessLookupError):
        os.kill(found["steps"][-1]["findings"]["process"], 0)


def test_a_step_that_hangs_is_stopped_and_located(run):
    _, found = run(planted.hang, dict, limit=0.5)
    assert statuses(found) == ["hung", "passed"]
    assert "in hang" in found["steps"][0]["details"]


def test_a_worker_that_cannot_end_itself_is_killed(monkeypatch):
    one = worker.Worker()
    process = one.run(planted.process_id, 100)["findings"]["process"]
    monkeypatch.setattr(worker, "_START_SECONDS", 0.1)
    assert one.run(planted.freeze, 0.1)["status"] == "hung"
    with pytest.raises(ProcessLookupError):
        os.kill(process, 0)


def test_a_report_names_no_user_host_or_folder(run, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path / "Jane Doe"))
    monkeypatch.setenv("LOGNAME", "jdoe")
    monkeypatch.setattr(platform, "node", lambda: "node17.lab.example")
    _, found = run(functools.partial(planted.tell_names, "node17"))
    (step,) = found["steps"]
    assert step["warnings"] == ["<USER>@<HOST> cannot use .../cache.bin"]
    assert 'File "gpuboson/_selftest/worker.py"' in step["details"]
    for name in "Jane", "Doe", "jdoe", "node17", "private", str(ROOT), str(tmp_path):
        assert name not in json.dumps(found)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("in /scratch/group/env/libnvrtc.so.12: bad", "in .../libnvrtc.so.12: bad"),
        (r"'C:\\Users\\someone\\a.dll' and C:\Users\someone\b.dll", "'.../a.dll' and .../b.dll"),
        ("/home/jdoe is read-only", "~ is read-only"),
        ("JDOE_env on node17.lab.example", "<USER>_env on <HOST>"),
        ("3/4 of 16/32, in cupy/cuda/compiler.py", "3/4 of 16/32, in cupy/cuda/compiler.py"),
    ],
)
def test_names_are_removed_wherever_they_stand(text, expected, monkeypatch):
    monkeypatch.setenv("HOME", "/home/jdoe")
    monkeypatch.setattr(platform, "node", lambda: "node17.lab.example")
    assert privacy.without_names(text) == expected


@pytest.mark.parametrize("name", ["missing/report.json", "."])
def test_an_unwritable_path_is_refused_before_any_work(name, tmp_path, monkeypatch):
    monkeypatch.delattr(worker, "_Process")
    result = CliRunner().invoke(app, ["selftest", "--report", str(tmp_path / name)])
    assert (result.exit_code, result.stdout) == (2, "")
    assert "cannot write" in result.stderr


def test_a_refusal_names_the_folder_that_is_at_fault(tmp_path):
    (tmp_path / "link").symlink_to("nowhere/report.json")
    causes = {tmp_path / "link": "nowhere does not exist", "/proc/a": "/proc takes no new files"}
    for path, cause in causes.items():
        assert cause in CliRunner().invoke(app, ["selftest", "--report", str(path)]).stderr


def test_an_unknown_backend_is_refused(tmp_path):
    for more in [], ["--report", str(tmp_path / "report.json")]:
        result = CliRunner().invoke(app, ["selftest", "--backend", "gpu", *more])
        assert (result.exit_code, os.listdir(tmp_path)) == (2, [])


def test_ctrl_c_keeps_the_finished_steps_and_the_older_report(tmp_path):
    code = """if True:
        from gpuboson._cli import main
        from gpuboson._selftest import report, steps
        from tests.selftest.planted import press_ctrl_c, process_id
        calls = process_id, press_ctrl_c, process_id
        report.all_steps = lambda keywords: [steps.Step("check", "", call) for call in calls]
        main()
        """
    path = tmp_path / "report.json"
    path.write_text("an older report")
    line = "selftest", "--backend", "numpy", "--report", path
    status, _, errors = finish(start(*line, code=code, start_new_session=True))
    assert (status, path.read_text()) == (130, "an older report")
    assert "report.partial.json" in errors
    assert sorted(os.listdir(tmp_path)) == ["report.json", "report.partial.json"]
    found = json.loads((tmp_path / "report.partial.json").read_text())
    assert (statuses(found), found["complete"]) == (["passed", "interrupted"], False)
    with pytest.raises(ProcessLookupError):
        os.kill(found["steps"][0]["findings"]["process"], 0)


def test_a_closed_pipe_loses_neither_the_report_nor_its_verdict(tmp_path):
    code = """if True:
        from gpuboson._cli import main
        from gpuboson._selftest import report, steps
        from tests.selftest.planted import wrong
        report.all_steps = lambda keywords: [steps.Step("check", "", one) for one in (wrong, dict)]
        main()
        """
    reading, writing = os.pipe()
    os.close(reading)
    line = "selftest", "--backend", "numpy", "--report", tmp_path / "report.json"
    status, _, errors = finish(start(*line, code=code, stdout=writing))
    os.close(writing)
    found = json.loads((tmp_path / "report.json").read_text())
    assert (status, errors, statuses(found)) == (1, "", ["wrong", "passed"])


def test_the_numpy_engine_is_not_said_to_pass_in_float32():
    for backend, has_float32 in ("numpy", False), ("cpu", True):
        names = [step.name for step in steps.all_steps({"backend": backend})]
        assert ("long: minors in float32" in names) == has_float32


@pytest.mark.slow
def test_a_missing_gpu_fails_only_if_it_was_asked_for(run, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    result, found = run(backend="cuda")
    assert (result.exit_code, found["cards"], statuses(found)) == (1, [], ["error"])
    diagnosis = found["steps"][0]["problem"].removeprefix("BackendError: ")
    assert any(remedy in diagnosis for remedy in ("nvidia-smi", "pip install"))

    result, found = run(dict, backend=None)
    assert (result.exit_code, found["failures"]) == (0, [])
    assert found["left_out"][0] == f"cuda: count the GPUs: {diagnosis}"
    assert {step["engine"] for step in found["steps"]} == {"cuda", "cpu", "numpy"}


def test_the_worker_imports_the_same_package_in_any_folder(tmp_path):
    """The instructions install from the source folder, whose package has no vector engine."""
    (tmp_path / "gpuboson").mkdir()
    (tmp_path / "gpuboson" / "__init__.py").write_text("raise SystemExit('the wrong package')")
    code = """if True:
        from gpuboson._selftest.worker import Worker
        print(Worker().run(dict, 100)["status"])
        """
    options = {"cwd": tmp_path, "env": environment(PYTHONSAFEPATH="1")}
    code = f"import os; del os.environ['PYTHONSAFEPATH']\n{code}"
    assert finish(start(code=code, **options))[:2] == (0, "passed\n")


@pytest.mark.slow
def test_a_whole_report_on_the_cpu(run, monkeypatch):
    for name in "SHOT_CHECK_SECONDS", "LONG_CHECK_SECONDS", "TIMING_SECONDS":
        monkeypatch.setattr(steps, name, 0.01)
    checks = list(steps.variant_checks().items())
    monkeypatch.setattr(steps, "variant_checks", lambda: dict(checks[::7]))
    result, found = run(backend="cpu")
    assert (result.exit_code, found["failures"]) == (0, [])
    by_name = {step["name"]: step for step in found["steps"]}
    assert by_name["16 photons in 32 modes"]["findings"]["matrices"] >= 4
    assert by_name["long: minors"]["findings"]["self_check_residual"] < 1e-13
    left_out = "\n".join(found["left_out"])
    assert "cpu: 38 photons in 76 modes: a shot would take" in left_out
    assert "to 36 photons" in left_out
    assert str(Path.home()) + os.sep not in json.dumps(found)
