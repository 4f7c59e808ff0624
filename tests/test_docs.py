"""Runs the examples in the README, the docs and the docstrings."""

import doctest
import importlib
import re
import subprocess
import sys

import pytest

from .processes import ROOT, environment

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(page, marks=pytest.mark.slow) for page in PAGES[1:])],
    ids=lambda page: page.name,
)
def test_a_pages_examples_run(page, tmp_path):
    """`python` and `sh` blocks run, in order. `bash` blocks install, time or need a cluster."""
    text = page.read_text()
    script = ["set -euo pipefail", f'gpuboson() {{ "{sys.executable}" -m gpuboson "$@"; }}']
    for kind, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.M | re.S):
        script.append(code if kind == "sh" else f'"{sys.executable}" -W error - <<"END"\n{code}END')
    done = subprocess.run(
        ["bash", "-c", "\n".join(script)], cwd=tmp_path, env=environment(), capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", one).replace(" ", "-") for one in headings]


def test_docstring_examples():
    paths = [path.relative_to(ROOT) for path in (ROOT / "gpuboson").rglob("*.py")]
    names = [".".join(path.with_suffix("").parts).removesuffix(".__init__") for path in paths]
    examples = 0
    for module in map(importlib.import_module, names):
        results = doctest.testmod(module)
        assert results.failed == 0
        examples += results.attempted
    assert examples > 10
