"""Words the verdict, so that it claims no more than the tests show."""

from __future__ import annotations

from typing import NamedTuple

from .data import ValidationData
from .depth import MANY_PHOTONS, interference_order, largest_group
from .events import can_interfere
from .hypotheses import MIN_REFERENCE_EVENTS, MODEL, RIVALS
from .report import Test
from .run_tests import RECORD_TESTS
from .statistics import MIN_VALUES_FOR_MEAN

FULL_PASS = "CONSISTENT with"  # the first words of that verdict


class Findings(NamedTuple):
    """What a verdict rests on.

    Attributes:
        tests: with `failed` and `rival_rejected` set.
        unrejected: the rivals that no test rejects.
        best: the favoured hypothesis.
        claim: the model, in words.
        is_easy: whether the visibility is so low that the light is classically easy.
        is_doubted: whether the matrix or the input seems wrong, whatever the tests say.
    """

    tests: list[Test]
    unrejected: list[str]
    best: str
    claim: str
    is_easy: bool
    is_doubted: bool


def verdict_text(data: ValidationData, findings: Findings, level: float) -> tuple[str, bool]:
    """Returns the verdict in words, and whether it is conclusive."""
    tests, unrejected, best, claim, is_easy, is_doubted = findings
    easy = " At so low a visibility few photons interfere, and such light is classically easy."
    at_level = f"at the {100 * level:g}% level"
    rivals = f"{_join_names(unrejected, 'or') or 'any other'} sampling"
    all_rivals = "The three rivals" if data.rivals == RIVALS else "All the rivals"
    unsampled = [rival for rival in unrejected if rival in data.missing]
    fits_best = ""
    if best in unrejected and best not in unsampled:
        fits_best = f" Of the hypotheses that are not rejected, {best} sampling fits best."
    if failed := [test.name for test in tests if test.failed]:
        rest = fits_best if unrejected else f" {all_rivals} are rejected too.{easy * is_easy}"
        return f"NOT CONSISTENT with {claim} {at_level}; failed: {', '.join(failed)}.{rest}", True

    is_tested = any(t.p_value is not None and t.name not in RECORD_TESTS for t in tests)
    if len(data.given) >= MIN_VALUES_FOR_MEAN:
        if not can_interfere(data.experiment):
            return (
                "UNDECIDED: the model fits, but no two of its photons interfere, so no number of "
                "events can tell it from distinguishable sampling."
            ), False
        rest = f"The events may be {rivals}." if unrejected else f"{all_rivals} are rejected."
        if not is_tested and MODEL in data.missing:
            why = data.missing[MODEL]
            return f"UNDECIDED: {claim} was not tested, since {why}. {rest}{fits_best}", False
        samples = len(data.references.get(MODEL, ()))
        if data.closed_form is None and 0 < samples < MIN_REFERENCE_EVENTS:
            return (
                f"UNDECIDED: the events do not reject {claim}, but the budget allows only "
                f"{samples} exact samples to compare them with. {rest}{fits_best}"
            ), False
        if unsampled:
            return (
                f"UNDECIDED: the events do not reject {claim}, but {unsampled[0]} sampling was not "
                f"tested, since {data.missing[unsampled[0]]}."
            ), False
        if is_doubted:
            return (
                f"UNDECIDED: no test rejects {claim}, but its matrix or input seems wrong.",
                False,
            )
        if is_tested and not unrejected and is_easy:
            others = _join_names([name for name in data.rivals if name != "mean-field"], "and")
            return (
                f"CONSISTENT, but classically easy. The events match {claim} {at_level}, and "
                f"{others} sampling are rejected, as is mean-field light of that visibility. But "
                "few photons interfere, and other classical light can look the same."
            ), True
        if is_tested and not unrejected:
            return _words_of_a_pass(data, tests, f"{claim} {at_level}"), True
    return (
        f"TOO FEW EVENTS: {len(data.given):,} do not reject {claim}, but cannot tell it from "
        f"{rivals}.{fits_best}"
    ), False


def _words_of_a_pass(data: ValidationData, tests: list[Test], claim: str) -> str:
    """Returns the verdict on events that match the `claim` and reject all the rivals."""
    rejected = f"{_join_names(list(data.rivals), 'and')} sampling are rejected"
    deep = next((test for test in tests if test.name == MANY_PHOTONS), None)
    if deep and deep.rival_rejected:
        order = interference_order(data)
        return (
            f"{FULL_PASS} {claim}; {rejected}. The joint interference of up to {order} photons "
            "was tested."
        )
    if data.model.photons < 3:  # there is nothing deeper to test
        return f"{FULL_PASS} {claim}; {rejected}."
    if largest_group(data.model) < 3:
        why = "no three photons of this device interfere jointly"
    elif deep:
        why = "the events' probabilities do not show more"
    elif "permanents" in data.missing:
        why = f"nothing more was tested, since {data.missing['permanents']}"
    else:
        why = "too few events of three photons or more have probabilities to test more"
    return (
        f"CONSISTENT in one- and two-photon statistics only. These match {claim}, and {rejected}. "
        f"But a classical sampler can match them too, and {why}."
    )


def _join_names(names: list[str], word: str) -> str:
    """Returns "a, b and c", with this `word` before the last."""
    return f" {word} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
