"""The help, and the names that several commands share."""

import re
import shutil

import numpy as np
import pytest
import typer.main

import gpuboson as gb
from gpuboson._cli import app

from ..processes import ROOT

COMMANDS = typer.main.get_command(app).commands


def sections(text):
    return dict(re.findall(r"^(\w[^:\n]*):\n((?:  .*\n?)+)", text, re.M))


def examples(cli, command):
    return re.findall(r"^  gpuboson (.*)", sections(cli(f"{command} -h").stdout)["Examples"], re.M)


def test_the_list_of_commands_has_full_summaries(cli):
    shown = " ".join(cli("--help").stdout.split())
    for name, command in COMMANDS.items():
        summary = command.help.splitlines()[0]
        assert summary.endswith(".")
        assert f"{name} {summary}" in shown


def test_flags_are_listed_in_groups(cli):
    found = sections(cli("sample --help").stdout)
    places = {
        "Matrix": "--transpose",
        "Input": "--photons",
        "Options": "--shots",
        "Device": "--visibilities",
        "Selection": "--heralds",
        "Engine": "--precision",
        "Output": "--out",
    }
    assert list(found) == ["Examples", *places]
    for heading, flag in places.items():
        assert flag in found[heading]


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_has_an_example_and_explains_each_flag(cli, name):
    assert {line.split()[0] for line in examples(cli, name)} == {name}
    shown = cli(f"{name} --help").stdout
    for flag in COMMANDS[name].params:
        if flag.param_type_name == "option":
            assert re.match(r"[^[]", flag.help), flag.name
            assert all(spelling in shown for spelling in flag.opts)
            assert ("--photons" in flag.opts) == ("-n" in flag.opts)
            assert ("--out" in flag.opts) == ("-o" in flag.opts)


@pytest.mark.slow
def test_the_examples_run(cli):
    shutil.copytree(ROOT / "examples", ".", dirs_exist_ok=True)
    cli("sample chip.xlsx -n 4 --shots 500 -o shots.csv")
    for name in "", *COMMANDS:
        for line in examples(cli, name):
            cli(line)


def test_a_run_folder_is_named_in_either_way(cli):
    cli("run u.txt -n 3 --shots 20 --seed 1 --dir job")
    assert cli("status --dir job").stdout == cli("status job").stdout
    shots = cli("sample u.txt -n 3 --shots 20 --seed 1").stdout
    assert cli("collect --dir job").stdout == cli("collect job").stdout == shots
    for line in "status", "collect job --dir job":
        assert "name one run folder" in cli(line, 2).stderr


def test_an_unfinished_run_is_read_with_the_flag_that_its_error_names(cli):
    cli("run u.txt -n 3 --shots 20 --dir job --shard 0/2")
    assert "--partial" in cli("probability job", 2).stderr
    lines = cli("probability job --partial").stdout.splitlines()
    assert len(lines) - 1 == gb.status("job").done > 0


def test_output_modes(cli, matrix):
    for flag in "--modes", "--output-modes":
        probability = float(cli(f"marginal u.txt -n 3 {flag} 4").stdout.split()[1])
        assert probability == pytest.approx(np.mean(abs(matrix[4, :3]) ** 2))
    by_modes = cli("probability u.txt -n 3 --output-modes 2,0,2").stdout
    assert by_modes == cli("probability u.txt -n 3 --output 1,0,2,0,0,0").stdout
    assert "only one of" in cli("probability u.txt --output 1 --output-modes 1", 2).stderr


@pytest.mark.slow
@pytest.mark.parametrize("line", ["validate a.npz --budget 0.01 -o", "plot a.npz --plot"])
def test_a_picture_is_named_in_either_way(cli, matrix, tmp_path, line):
    gb.sample(matrix, 3, shots=50, rng=1).save("a.npz")
    cli(f"{line} a.png")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
