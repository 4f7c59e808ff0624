import shlex

import numpy as np
import pytest
from typer.testing import CliRunner

from gpuboson._cli import app

from ..oracles import unitary


@pytest.fixture
def matrix(tmp_path, monkeypatch):
    """A unitary, saved as u.txt in an empty working folder."""
    monkeypatch.chdir(tmp_path)
    np.savetxt("u.txt", unitary(6, 1))
    return unitary(6, 1)


@pytest.fixture
def cli(matrix):
    """Runs a command line in this process, and checks its exit status."""

    def run(line, status=0):
        result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run
