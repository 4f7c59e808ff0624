"""The forms in which `validate` takes its events."""

import perceval as pcvl
import pytest

import gpuboson as gb

from ..oracles import unitary

U = unitary(6, 1)
SHOTS = gb.sample(U, 3, shots=5000, rng=1)


def as_perceval(counts):
    result = pcvl.BSCount()
    for pattern, count in counts.items():
        result.add(pcvl.BasicState(list(pattern)), count)
    return result


FORMS = {
    "tuples": dict,
    "BSCount": as_perceval,
    "Fock states": lambda counts: {pcvl.BasicState(list(p)): n for p, n in counts.items()},
    "kets": lambda counts: {str(pcvl.BasicState(list(p))): n for p, n in counts.items()},
    "digits": lambda counts: {"".join(map(str, p)): float(n) for p, n in counts.items()},
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.usefixtures("_shared_references")
def test_counts_stand_for_all_their_events(form):
    report = gb.validate(U, 3, FORMS[form](SHOTS.counts()), rng=2)
    assert (report.events, report.consistent, report.conclusive) == (5000, True, True)
    bunching = next(test for test in report.tests if test.name == "bunching")
    assert bunching.statistic == pytest.approx((SHOTS.occupations - 1).clip(0).sum() / 5000)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ({}, "no events"),
        ({(1, 1, 1, 0, 0, 0): 0}, "no events"),
        ({(1, 1, 1, 0, 0, 0): 0.25}, "each count"),
        ({(1, 1, 1, 0, 0, 0): -1}, "each count"),
        ({(1, 1, 1, 0, 0, 0): 10**15}, "memory"),
        ({(0, 1, 2): 5}, "6 rows"),
        ({"shots": 5}, "'shots'"),
        ({"results": {}, "global_perf": 1}, r'\["results"\]'),
    ],
)
def test_bad_counts_are_refused(counts, message):
    with pytest.raises(gb.InputError, match=message):
        gb.validate(U, 3, counts)
