"""The progress bar in a real Jupyter kernel, and where there must be none."""

import re
import sys

import pytest

from gpuboson._base.progress import Bar

from ..processes import environment


@pytest.mark.slow
def test_a_notebook_shows_progress_without_widgets_or_warnings(tmp_path, monkeypatch):
    monkeypatch.setenv("JUPYTER_PLATFORM_DIRS", "1")
    from jupyter_client.manager import start_new_kernel

    code = """if True:
        import sys, time, warnings
        sys.modules["ipywidgets"] = None
        warnings.simplefilter("error")
        import gpuboson as gb
        sampler = gb.Sampler(gb.haar_unitary(40, rng=1), 12, progress=True)
        for batch in sampler.batches(10**9):
            time.sleep(0.3)
            if batch.first_shot:
                break
        sampler
        """
    manager, client = start_new_kernel(env={**environment(), "IPYTHONDIR": str(tmp_path)})
    messages = []
    try:
        reply = client.execute_interactive(code, output_hook=messages.append, timeout=60)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    assert reply["content"]["status"] == "ok", reply["content"]
    shown = "".join(one["content"]["text"] for one in messages if one["msg_type"] == "stream")
    frame = r"\rsampling \[[#-]{30}\] +\d+% [\d,]+/1,000,000,000 [\d.,]+ \w+ left *"
    note = r"note: this will run for over an hour.*\n"  # it depends on the machine's speed
    assert re.fullmatch(rf"({note})?({frame})+\r +\r", shown)


def test_a_log_file_gets_no_bar_though_the_kernels_package_is_imported(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", object())
    monkeypatch.setattr(Bar, "_DELAY", 0)
    with Bar("sampling", 10) as bar:
        bar.update(5)
    assert capsys.readouterr() == ("", "")
