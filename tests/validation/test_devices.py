"""Validation of devices with overlaps, pixels and ``detected``."""

import collections

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._base.stream import Draws, Stream
from gpuboson._validation import hypotheses

from ..checker import assert_follows
from ..oracles import outcomes, unitary

U = unitary(12, 1)
VISIBILITIES = 0.95 * np.exp(-0.02 * np.subtract.outer(range(5), range(5)) ** 2)
DEVICES = {
    "overlaps": {"noise": gb.Noise(visibilities=VISIBILITIES)},
    "pixels": {"detectors": gb.Detectors(pixels=2)},
    "coincidences": {
        "noise": gb.Noise(transmittance=0.01, visibilities=VISIBILITIES),
        "detectors": gb.Detectors(pixels=3),
        "postselect": gb.PostSelect(detected=(4, None)),
    },
}


@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.usefixtures("_shared_references")
def test_a_device_passes_and_its_distinguishable_twin_fails(name):
    keywords = DEVICES[name]
    transmittance = keywords.get("noise", gb.Noise()).transmittance
    twin = {**keywords, "noise": gb.Noise(indistinguishability=0, transmittance=transmittance)}
    for actual, consistent in (keywords, True), (twin, False):
        events = gb.sample(U, 5, shots=3000, rng=1, **actual).occupations
        assert gb.validate(U, 5, events, rng=1, **keywords).consistent == consistent


def test_the_uniform_rival_has_at_most_one_photon_for_each_pixel():
    pixels = np.array([2, 1, np.inf, 3])
    modes = hypotheses._within_pixels(Draws.first_attempts(Stream(1, 1), range(5000)), 4, pixels)
    allowed = [outcome for outcome in outcomes(4, 4) if (outcome <= pixels).all()]
    counts = collections.Counter(tuple(np.bincount(row, minlength=4).tolist()) for row in modes)
    assert_follows(counts, dict.fromkeys(allowed, 1 / len(allowed)))
