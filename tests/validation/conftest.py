import pickle

import pytest

from gpuboson._validation import data, hypotheses

_REFERENCES = {}


def _cached(draw):
    """Wraps a function that draws a reference, so that equal requests share one result."""

    def draw_once(experiment, count, work, seed, *rest):
        device = experiment.matrix, experiment.input_state, experiment.settings
        key = (
            draw,
            pickle.dumps((*device, experiment.occupied, experiment.recorded)),
            count,
            work,
            seed,
            rest[1:],
        )
        if key not in _REFERENCES:
            _REFERENCES[key] = draw(experiment, count, work, seed, *rest)
        return _REFERENCES[key]

    return draw_once


@pytest.fixture
def _shared_references(monkeypatch):
    """Lets calls of `validate` with the same model and seed draw their references only once.

    The reports do not change, since those arguments fix the references. A test that a seed repeats
    a report, or one that counts trials, must not use this.
    """
    monkeypatch.setattr(hypotheses, "simulate", _cached(hypotheses.simulate))
    monkeypatch.setattr(data, "mean_field", _cached(data.mean_field))
