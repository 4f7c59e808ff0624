"""Every public function that takes an input either is right for a superposition, or names it."""

import inspect

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._gradients.table import TABLE

from ..checker import assert_follows
from ..devices import U
from ..oracles import assert_same_distribution
from ..released import interface
from ..superpositions import SHARED, amplitude_by_definition, exact_distribution

EXPECTED = exact_distribution("shared photons")
OUTCOMES, PROBABILITIES = np.array(list(EXPECTED)), np.array(list(EXPECTED.values()))
MEANS = PROBABILITIES @ OUTCOMES
SHOTS = 3000
NAMES = [
    name
    for name, value in interface.public_objects().items()
    if not (inspect.isclass(value) and issubclass(value, Exception))
    and {"matrix", "input_state"} <= set(inspect.signature(value).parameters)
]
EXACT = {
    "amplitude": [amplitude_by_definition(U, SHARED, s) for s in EXPECTED],
    "probability": PROBABILITIES,
    "mean_occupations": MEANS,
    "correlations": np.cov(OUTCOMES.T, aweights=PROBABILITIES, bias=True),
    "parities": PROBABILITIES @ (-1) ** OUTCOMES[:, 0],
    "binned_distribution": np.bincount(OUTCOMES[:, 0], PROBABILITIES),
}


def check(name, result, folder):
    """Compares a public function's result with the definition."""
    if name in EXACT:
        np.testing.assert_allclose(result, EXACT[name], rtol=0, atol=1e-13)
    elif name == "outcome_table":
        found = zip(map(tuple, result.outcomes.tolist()), result.probabilities, strict=True)
        assert_same_distribution(dict(found), EXPECTED)
    elif name == "distribution":
        assert_same_distribution(result, EXPECTED)
    elif name == "expectation":
        assert abs(result - MEANS[0]) < 5 * (EXACT["correlations"][0, 0] / SHOTS) ** 0.5
    elif name == "estimate":
        assert 0 < result.seconds < np.inf
    elif name == "validate":
        assert result.verdict == "CONSISTENT"
    else:
        shots = gb.load_samples(folder) if name == "run" else result
        assert_follows((shots.sample(SHOTS) if name == "Sampler" else shots).counts(), EXPECTED)


def test_the_search_finds_the_public_functions():
    assert set(NAMES) > {*EXACT, "sample", "run", "collision_bound", "reference.sample_algorithm_a"}


@pytest.mark.parametrize(
    ("name", "by_vjp"), [(n, False) for n in NAMES] + [(n, True) for n in NAMES if n in TABLE]
)
def test_a_superposition_is_never_taken_for_a_fock_state(name, by_vjp, tmp_path):
    function = interface.public_objects()[name]
    arguments = {
        "matrix": U,
        "input_state": gb.Superposition(SHARED),
        "outputs": OUTCOMES,
        "bins": [[0]],
        "cost": lambda occupations: occupations[:, 0],
        "masks": [1, 0, 0, 0],
        "samples": np.random.default_rng(1).choice(OUTCOMES, SHOTS, p=PROBABILITIES),
        "dir": tmp_path / "run",
        "shots": SHOTS,
        "rng": 1,
        "budget": 0.1,
    } | ({"modes": [0]} if name == "marginal_probability" else {})
    taken = {
        key: x for key, x in arguments.items() if key in inspect.signature(function).parameters
    }
    try:
        result = gb.vjp(function, **taken)[0] if by_vjp else function(**taken)
    except gb.InputError as error:
        refusal = str(error)
    else:
        return check(name, result, tmp_path / "run")
    assert "Superposition" in refusal
    assert name not in {*EXACT, "outcome_table", "distribution"}
