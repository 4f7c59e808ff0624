"""The distances between the events and the model, against their definitions."""

import math

import numpy as np
import pytest

import gpuboson as gb

from ..oracles import device_distribution, fourier, unitary
from .labs import holds

U, STATE, NOISE = (
    unitary(5, 1),
    [1, 1, 1, 0, 0],
    {"indistinguishability": 0.8, "transmittance": 0.9},
)


def by_definition(shares, exact):
    return {
        "total_variation": abs(shares - exact).sum(axis=-1) / 2,
        "fidelity": np.sqrt(shares * exact).sum(axis=-1),
        "cross_entropy": -shares @ np.log(exact),
    }


@pytest.mark.parametrize("visibility", [0.8, 0.2])
def test_each_distance_has_its_value_its_interval_and_the_models_own(visibility):
    model, actual = (
        device_distribution(U, STATE, noise={**NOISE, "indistinguishability": v})
        for v in (0.8, visibility)
    )
    exact, rng = np.array(list(model.values())), np.random.default_rng(1)
    runs = rng.multinomial(3000, [actual[outcome] for outcome in model], 2000)
    counts = dict(zip(model, runs[0].tolist(), strict=True))
    report = gb.validate(U, STATE, counts, noise=gb.Noise(**NOISE), rng=1)
    of_device = by_definition(runs / 3000, exact)
    of_model = by_definition(rng.multinomial(3000, exact, 2000) / 3000, exact)
    assert list(report.distances) == list(of_device)
    for name, (estimate, low, high, expected) in report.distances.items():
        assert estimate == pytest.approx(of_device[name][0], rel=1e-9)
        assert expected == pytest.approx(of_model[name].mean(), abs=of_model[name].std() / 4)
        assert low < of_device[name].mean() < high
        assert 0.8 < (high - low) / (2 * 1.96 * of_device[name].std()) < 1.8
    variation = report.distances["total_variation"]
    assert holds(variation[:3], variation.expected) == (visibility == 0.8)


@pytest.mark.parametrize(
    "device",
    [{}, {"postselect": gb.PostSelect(True)}, {"noise": gb.Noise(indistinguishability=0.7)}],
    ids=["ideal", "selected", "noisy"],
)
def test_a_large_device_gets_only_the_cross_entropy(device):
    matrix = unitary(40, 1)
    events = gb.sample(matrix, 5, shots=60, rng=1, **device)
    (name, found), *others = gb.validate(matrix, 5, events, rng=1, **device).distances.items()
    assert (name, others) == ("cross_entropy", [])
    exact = -np.log(gb.probability(matrix, 5, events, **device)).mean()
    assert found.estimate == pytest.approx(exact, abs=0.03)  # the acceptance comes from samples
    assert abs(found.estimate - found.expected) < 1.5 * (found.high - found.estimate)


def test_an_event_that_cannot_occur_makes_the_cross_entropy_infinite():
    events = np.vstack([gb.sample(fourier(3), shots=99, rng=1).occupations, [1, 0, 0]])
    report = gb.validate(fourier(3), 3, events, rng=1)
    assert math.isinf(report.distances["cross_entropy"].estimate)
    assert report.distances["total_variation"].estimate >= 0.01
    assert report.to_dict()["distances"]["cross_entropy"]["estimate"] is None
