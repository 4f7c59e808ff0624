"""Runs all the tests, and says which of them reject the model. docs/validation.md describes each.

A test returns a `Test`, or None if it does not apply to the device. It raises `LeftOut` if it
applies but cannot be run.
"""

from __future__ import annotations

from collections.abc import Callable

from . import hypothesis_tests, record_tests
from .data import ValidationData
from .depth import MANY_PHOTONS, many_photons
from .drift import drift
from .hypotheses import MODEL, LeftOut
from .report import Test

TESTS: dict[str, Callable[[ValidationData], Test | None]] = {
    "row norm": hypothesis_tests.row_norm,
    "likelihood ratio": hypothesis_tests.likelihood_ratio,
    "correlations": hypothesis_tests.correlations,
    "bunching": hypothesis_tests.bunching,
    "source reuse": hypothesis_tests.source_reuse,
    MANY_PHOTONS: many_photons,
    "log-probability": hypothesis_tests.log_probability,
    "binned modes": hypothesis_tests.binned_modes,
    "outcome counts": hypothesis_tests.outcome_counts,
    "photon number": hypothesis_tests.photon_number,
    "stray clicks": record_tests.strays,
    "drift": drift,
    "repeats": record_tests.repeats,
    "forbidden outcomes": record_tests.forbidden_outcomes,
}
# Passing these says little about the model.
RECORD_TESTS = {"stray clicks", "drift", "repeats", "forbidden outcomes"}


def run_tests(data: ValidationData) -> tuple[list[Test], dict[str, str]]:
    """Returns the results of the tests that were run, and why each other test was left out."""
    tests, left_out = [], {}
    for name, check in TESTS.items():
        try:
            if not len(data.events) and name != "forbidden outcomes":
                raise LeftOut(data.missing[MODEL])
            if test := check(data):
                tests.append(test)
        except LeftOut as reason:
            left_out[name] = str(reason)
    return tests, left_out


def failed_tests(tests: list[Test], level: float) -> list[str]:
    """Returns the names of the tests that reject the model.

    They share half the level equally, by Bonferroni's rule. Source reuse, which alone may see
    mean-field light, gets a quarter more. The last quarter allows for approximate p-values.
    """
    p_values = {test.name: test.p_value for test in tests if test.p_value is not None}
    return [
        name
        for name, p in p_values.items()
        if p < level * (1 / 2 / len(p_values) + (name == "source reuse") / 4)
    ]
