"""Run folders of a superposed input."""

import numpy as np
import pytest

import gpuboson as gb

from ..superpositions import arguments, random_terms
from .common import assert_plain_shots


@pytest.mark.parametrize(
    ("name", "rules"), [("unequal photon numbers", {}), ("everything", {"detected": 2})]
)
@pytest.mark.usefixtures("_enumerated_or_not")
def test_a_run_is_continued_from_its_folder_alone(name, rules, tmp_path):
    matrix, state, keywords = arguments(name)
    keywords["postselect"] = gb.PostSelect(**rules)
    gb.run(matrix, state, shots=20, dir=tmp_path, rng=1, **keywords)
    gb.run(dir=tmp_path, shots=50)
    assert_plain_shots(tmp_path, matrix, state, 50, **keywords)


def test_the_sums_of_the_terms_resume_from_their_checkpoints(tmp_path, summed):
    matrix = gb.haar_unitary(10_000, columns=24, rng=1)
    state = gb.Superposition(random_terms([np.roll([1] * 22 + [0, 0], i) for i in range(3)], 1))
    gb.run(matrix, state, dir=tmp_path / "whole", rng=1)
    terms = sum(summed)
    summed.clear()
    summed.limit = terms / 2
    with pytest.raises(KeyboardInterrupt):
        gb.run(matrix, state, dir=tmp_path / "cut", rng=1)
    assert list(tmp_path.glob("cut/progress/sum-22-*"))
    summed.limit = float("inf")
    gb.run(dir=tmp_path / "cut")
    assert sum(summed) < 1.1 * terms
    assert not list(tmp_path.glob("cut/progress/*"))
    assert_plain_shots(tmp_path / "cut", matrix, state, 1)
