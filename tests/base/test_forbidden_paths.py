"""Folders that this user cannot enter or write to cause a fallback or a one-line error."""

import os
from pathlib import Path

import pytest

from gpuboson._engines.cuda import probe

from ..processes import environment, finish, obey_permissions, start

# "auto" looks for a GPU, on a machine that seems to have one that cannot be used.
INFO_AND_AUTO = """if True:
    import os
    from gpuboson._cli import main
    from gpuboson._engines.cuda import probe
    from gpuboson._engines.selector import EngineSelector
    probe.gpu_present = lambda: True
    print("auto took", EngineSelector().select(1e14).name)
    print("own cache:", "CUPY_CACHE_DIR" in os.environ)
    main()
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("made", "mode"),
    [("home", 0), ("home", 0o500), ("home", 0o600), ("home/.cupy/kernel_cache", 0o500), ("x", 0)],
    ids=["closed", "read-only", "not searchable", "read-only cache", "missing"],
)
def test_info_works_and_auto_falls_back_whatever_the_home(tmp_path, made, mode):
    (tmp_path / made).mkdir(mode, parents=True)
    (temporary := tmp_path / "tmp").mkdir()
    variables = environment(
        HOME=str(tmp_path / "home"), TMPDIR=str(temporary), CUDA_VISIBLE_DEVICES=""
    )
    variables.pop("CUPY_CACHE_DIR", None)
    process = start("info", code=INFO_AND_AUTO, env=variables, preexec_fn=obey_permissions)
    status, out, err = finish(process)
    (tmp_path / made).chmod(0o700)
    assert (status, "Traceback" in err, "runs on the CPU" in err) == (0, False, True), err
    assert out.startswith("auto took cpu\nown cache: True\n")
    assert "auto:     cpu" in out
    assert not os.listdir(temporary)


def test_a_user_without_a_home_gets_another_cache(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr("pwd.getpwuid", {}.__getitem__)
    probe.choose_cache()
    assert os.path.isdir(os.environ["CUPY_CACHE_DIR"])


def test_a_usable_home_keeps_cupys_own_cache(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path)})
    probe.choose_cache()
    assert (list(os.environ), os.listdir(tmp_path)) == (["HOME"], [])


def test_a_forbidden_list_of_devices_shows_no_gpu(monkeypatch):
    def forbidden(*_, **__):
        raise PermissionError(13, "Permission denied")

    with monkeypatch.context() as patch:
        patch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        patch.setattr(probe.ctypes, "CDLL", forbidden)
        for call in "stat", "iterdir":
            patch.setattr(Path, call, forbidden)
        found = probe.gpu_present.__wrapped__()
    assert not found


@pytest.mark.slow
@pytest.mark.parametrize("line", ["sample --haar 4 -o ~/a.csv", "run --haar 4 --dir ~/job"])
def test_output_in_a_closed_folder_is_refused_in_one_line(tmp_path, line):
    (closed := tmp_path / "closed").mkdir(0)
    words = [word.replace("~", str(closed)) for word in line.split()]
    status, _, err = finish(start(*words, "-n", 2, preexec_fn=obey_permissions))
    closed.chmod(0o700)
    assert (status in (1, 2), err.count("\n"), "Permission denied" in err) == (True, 1, True), err
