"""Runs the examples in the README, the docs and the docstrings."""

import doctest
import importlib
import re
import shutil
import subprocess
import sys

import pytest

from .processes import ROOT, environment

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NEEDS_FRAMEWORKS = ROOT / "docs/gradients.md"  # tests/frameworks runs its examples


EXAMPLE = re.compile(
    r"^```(python|sh)\n((?:(?!```).*\n)*)```\n(?:\n```text\n((?:(?!```).*\n)*)```)?", re.M
)
NUMBER = re.compile(r"(\d+\.\d+(?:e[-+]\d+)?)")


def outputs_of(page, folder):
    """Runs a page's examples in order, beside a copy of examples/. Returns what each printed."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    script = ["set -euo pipefail", f'gpuboson() {{ "{sys.executable}" -m gpuboson "$@"; }}']
    for kind, code, _ in EXAMPLE.findall(page.read_text()):
        script.append(code if kind == "sh" else f'"{sys.executable}" -W error - <<"END"\n{code}END')
        script.append(r"printf '\0'")
    done = subprocess.run(
        ["bash", "-c", "\n".join(script)],
        cwd=folder,
        env=environment(),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert done.returncode == 0, done.stdout
    return done.stdout.split("\0")[:-1]


def check_examples(page, folder):
    """`python` and `sh` blocks run. A `text` block right after one is its output.

    `bash` blocks install, time or need a cluster, and are not run.
    """
    examples = EXAMPLE.findall(page.read_text())
    for (_, code, shown), printed in zip(examples, outputs_of(page, folder), strict=True):
        if shown:
            expected, actual = NUMBER.split(shown), NUMBER.split(printed)
            assert actual[::2] == expected[::2], code
            numbers = [list(map(float, parts[1::2])) for parts in (actual, expected)]
            assert numbers[0] == pytest.approx(numbers[1], rel=1e-9, abs=0), code


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted({*PAGES} - {NEEDS_FRAMEWORKS}), ids=lambda page: page.name)
def test_a_pages_examples_run_and_print_what_it_shows(page, tmp_path):
    check_examples(page, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_docstring_examples():
    paths = [path.relative_to(ROOT) for path in (ROOT / "gpuboson").rglob("*.py")]
    names = [".".join(path.with_suffix("").parts).removesuffix(".__init__") for path in paths]
    names = sorted({*names} - {"gpuboson.jax", "gpuboson.torch"})  # see tests/frameworks
    examples = 0
    for module in map(importlib.import_module, names):
        results = doctest.testmod(module)
        assert results.failed == 0
        examples += results.attempted
    assert examples > 10
