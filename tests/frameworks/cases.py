"""A small call of each differentiable function, which both libraries' tests share."""

from dataclasses import dataclass, field

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._gradients.table import TABLE

from ..gradients.differences import random_like
from ..oracles import unitary

U = unitary(3, 1)
STATE = [1, 1, 0]
ENTANGLED = gb.Superposition({(1, 1, 0): 0.6, (0, 0, 2): 0.8j})
OUTPUTS = np.array([[1, 0, 1], [0, 2, 0]])
MASKS = np.array([[1, 0, 1], [0, 1, 0]])
LOSSY = U * [0.9, 0.8, 0.7]
ANGLES = np.array([0.4, 1.1, 2.3])


def cost(occupations):
    return (occupations[:, 0] * occupations[:, 2]).astype(float)


@dataclass
class Case:
    """A call: the differentiated arrays by name, and the other arguments."""

    name: str
    point: dict
    others: dict = field(default_factory=dict)

    def function(self, library):
        """Returns the function from the point's arrays to a tuple of differentiable values."""

        def call(*arrays):
            value = getattr(library, self.name)(**self._arguments(arrays))
            is_table = isinstance(value, gb.OutcomeTable)
            return (value.probabilities, value.acceptance) if is_table else (value,)

        return call

    def expected(self, *arrays):
        """Returns from `vjp`, as lists: the values, random cotangents, and their gradients."""
        value, pullback = gb.vjp(TABLE[self.name].function, **self._arguments(arrays))
        values = value[1:] if isinstance(value, gb.OutcomeTable) else [value]
        cotangents = [np.asarray(random_like(x, np.random.default_rng(1))) for x in values]
        gradients = pullback(*cotangents)
        gradients = gradients if len(arrays) > 1 else [gradients]
        pairs = zip(gradients, arrays, strict=True)
        return values, cotangents, [g if np.iscomplexobj(x) else g.real for g, x in pairs]

    def arrays(self, *stack_shape):
        """Returns the point's arrays, or stacks of others of their kind."""

        def varied(array):
            steps = range(np.prod(stack_shape, dtype=int))
            others = [array + i if array.ndim == 1 else unitary(3, i) @ array for i in steps]
            return np.reshape(others, stack_shape + array.shape).astype(array.dtype)

        return list(map(varied, self.point.values()))

    def _arguments(self, arrays):
        return dict(zip(self.point, arrays, strict=True)) | self.others


def device_case(name, **others):
    return Case(name, {"matrix": LOSSY}, {"input_state": STATE, "lossy": True} | others)


NOISE = gb.Noise(indistinguishability=0.8)
EXACT = [
    Case("permanent", {"matrix": LOSSY}),
    device_case("amplitude", outputs=OUTPUTS),
    device_case("probability", outputs=OUTPUTS, noise=NOISE),
    device_case("outcome_table", postselect=gb.PostSelect(min_photons=1)),
    device_case("mean_occupations", detectors=gb.Detectors(threshold=True)),
    device_case("correlations", noise=NOISE),
    device_case("parities", masks=MASKS),
    device_case("amplitude", outputs=OUTPUTS, input_state=ENTANGLED),
    device_case("outcome_table", input_state=ENTANGLED),
    Case("mesh", {"theta": ANGLES, "phi": ANGLES[::-1]}, {"modes": 3, "splitter_errors": [0.1, 0]}),
    Case("loops", {"angles": ANGLES}, {"bins": 3, "lengths": [1, 2], "transmittance": 0.9}),
]
SHOTS = Case(
    "expectation", {"matrix": U}, {"input_state": STATE, "cost": cost, "shots": 200, "rng": 7}
)
each_exact_case = pytest.mark.parametrize("case", EXACT, ids=lambda case: case.name)
each_case = pytest.mark.parametrize("case", [*EXACT, SHOTS], ids=lambda case: case.name)


def assert_close(found, expected, tolerance=1e-11):
    """Compares two lists of arrays, whose shapes must be equal."""
    for one, other in zip(found, expected, strict=True):
        assert tuple(one.shape) == np.shape(other)
        np.testing.assert_allclose(np.array(one.tolist()).ravel(), np.ravel(other), 0, tolerance)


def by_member(case, arrays):
    """Returns `Case.expected` for each member of the arrays' first axis, stacked."""
    members = [case.expected(*member) for member in zip(*arrays, strict=True)]
    return [list(map(np.array, zip(*part, strict=True))) for part in zip(*members, strict=True)]


def mean_cost(library, angles, **keywords):
    """Returns an estimate from so many shots that finite differences of 0.1 can check it."""
    matrix = library.loops(3, [1, 2], angles)
    return library.expectation(matrix, STATE, cost, **{"shots": 200_000, "rng": 1} | keywords)
