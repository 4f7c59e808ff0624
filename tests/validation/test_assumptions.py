"""What a fit assumes and says: extra counts, the loss that they need, look-alikes and drift."""

import numpy as np
import pytest
from scipy.linalg import block_diag, hadamard

import gpuboson as gb

from ..oracles import unitary
from .labs import CLICKS, has_note, holds, row

U = unitary(12, 1)
# Two photons in a block of four modes, as on a cloud processor. Eight detectors get no light.
BLOCK = block_diag(hadamard(4) / 2, np.eye(8)), [1, 0, 1] + [0] * 9
TWO_CLICKS = {"detectors": CLICKS, "postselect": gb.PostSelect(min_photons=2)}
SOURCE = {"g2": 0.02, "transmittance": 0.05}


def block_events(seed=1, strays=()):
    noise = gb.Noise(indistinguishability=0.93, **SOURCE)
    rules = gb.PostSelect(detected=(2, None))
    events = gb.sample(
        *BLOCK, shots=2000, rng=seed, noise=noise, detectors=CLICKS, postselect=rules
    )
    extra = [np.bincount([place % 4, mode], minlength=12) for place, mode in enumerate(strays)]
    return np.random.default_rng(1).permutation(np.vstack([events.occupations, *extra]))


def test_stray_clicks_are_named_and_dark_counts_suggested():
    report = gb.validate(*BLOCK, block_events(strays=[4, 9, 9]), rng=1, **TWO_CLICKS)
    assert not report.consistent
    assert has_note(report, "a stray click in 3 events: no photon can reach the modes 4, 9.")
    assert has_note(report, "--dark-count")


@pytest.mark.parametrize("budget", [15, 0.2], ids=["likelihood", "moments"])
def test_a_fit_finds_the_dark_counts_of_stray_clicks(budget):
    events, noise = block_events(strays=[4, 5, 7, 7, 8, 11]), gb.Noise(**SOURCE)
    report = gb.validate(*BLOCK, events, noise=noise, fit=True, rng=1, budget=budget, **TWO_CLICKS)
    assert report.verdict.startswith("CONSISTENT with")
    assert has_note(report, "a stray click in 6 events")
    # For each coincidence of two photons, 2 * 8 * dark / transmittance have a stray click.
    assert holds(report.intervals["dark_count"], 6 / 2000 * 0.5 * 0.05 / 16)
    assert holds(report.indistinguishability, 0.93)
    assert np.ptp(report.indistinguishability) < (0.05 if budget == 15 else 0.3)


def test_the_table_shows_the_test_that_rejects_mean_field_light():
    device = {**TWO_CLICKS, "detectors": gb.Detectors(dark_count=2e-5, threshold=True)}
    noise = gb.Noise(indistinguishability=0.93, **SOURCE)
    events = block_events(strays=range(4, 12))
    report = gb.validate(*BLOCK, events, noise=noise, rng=1, **device)
    assert report.conclusive
    assert [x.name for x in report.tests if x.rival == "mean-field" and x.rival_rejected] == [
        "against mean-field"
    ]
    assert row(report, "against mean-field").rival_p_value < 1e-6
    assert "* mean-field" in str(report)


@pytest.mark.parametrize("dark_count", [1e-12, 1e-3])
def test_declared_dark_counts_must_match_the_stray_clicks(dark_count):
    device = {**TWO_CLICKS, "detectors": gb.Detectors(dark_count=dark_count, threshold=True)}
    noise = gb.Noise(indistinguishability=0.93, **SOURCE)
    report = gb.validate(*BLOCK, block_events(strays=[4] * 6), noise=noise, rng=1, **device)
    assert row(report, "stray clicks").failed
    assert has_note(report, "Check --dark-count")


@pytest.mark.parametrize("budget", [15, 0.2], ids=["likelihood", "moments"])
@pytest.mark.parametrize("triples", [0, 1, 3])
def test_a_few_extra_clicks_do_not_move_a_declared_loss(triples, budget):
    events = block_events()
    events = events[events.sum(axis=1) == 2]
    events[:triples, :4] = 1, 1, 1, 0
    noise = gb.Noise(**SOURCE)
    report = gb.validate(*BLOCK, events, noise=noise, fit=True, rng=1, budget=budget, **TWO_CLICKS)
    assert (report.fitted["noise"].transmittance, report.fitted["noise"].g2) == (0.05, 0.02)
    assert "assumed               efficiency 1, transmittance 0.05, g2 0.02" in str(report)


@pytest.mark.parametrize("modes", [6, pytest.param(40, marks=pytest.mark.slow)])
@pytest.mark.parametrize("declared", [0, 0.01])
def test_events_with_too_many_photons_give_g2(modes, declared):
    matrix, noise = (
        unitary(modes, 1),
        gb.Noise(g2=0.05, indistinguishability=0.9, transmittance=0.6),
    )
    events = gb.sample(matrix, 3, shots=40_000, rng=1, noise=noise)
    report = gb.validate(matrix, 3, events, noise=gb.Noise(g2=declared), fit=True, rng=1)
    assert report.consistent
    assert holds(report.intervals["g2"], 0.05)
    assert report.intervals["g2"].low > 0.025
    assert report.fitted["noise"].transmittance == pytest.approx(0.6, abs=0.01)
    assert holds(report.indistinguishability, 0.9)


@pytest.mark.parametrize("unlit", [0, 4])
def test_dark_counts_are_not_silently_taken_for_g2(unlit):
    matrix, noise = np.pad(unitary(24, 1)[:, :3], ((0, unlit), (0, 0))), gb.Noise(transmittance=0.6)
    detectors = gb.Detectors(dark_count=0.002)
    events = gb.sample(matrix, 3, shots=20_000, rng=1, noise=noise, detectors=detectors)
    report = gb.validate(matrix, 3, events, noise=noise, fit=True, rng=1)
    if unlit:
        assert holds(report.intervals["dark_count"], 0.002)
        assert report.intervals["g2"].low < 0.002
    else:
        assert has_note(report, "dark counts would give them too")


@pytest.mark.parametrize("transmittance", [1, 0.1])
def test_g2_without_its_loss_gets_a_warning(transmittance):
    matrix, rules = unitary(8, 1), gb.PostSelect(detected=4)
    noise = gb.Noise(g2=0.029, indistinguishability=0.95, transmittance=0.1)
    events = gb.sample(
        matrix, 4, shots=20_000, rng=1, noise=noise, detectors=CLICKS, postselect=rules
    )
    declared = gb.Noise(g2=0.029, transmittance=transmittance)
    report = gb.validate(matrix, 4, events, noise=declared, detectors=CLICKS, fit=True, rng=1)
    assert has_note(report, "g2 needs the loss") == (transmittance == 1)
    assert holds(report.indistinguishability, 0.95) == (transmittance < 1)


def test_unequal_detectors_leave_a_declared_transmittance_as_it_is():
    matrix, noise = unitary(8, 1), gb.Noise(indistinguishability=0.9, transmittance=0.05)
    rules, actual = gb.PostSelect(detected=4), gb.Detectors(np.linspace(0.5, 1, 8), 1e-3, True)
    events = gb.sample(
        matrix, 4, shots=20_000, rng=1, noise=noise, detectors=actual, postselect=rules
    )
    declared = {"noise": gb.Noise(transmittance=0.05), "detectors": gb.Detectors(1, 1e-3, True)}
    report = gb.validate(matrix, 4, events, fit=True, rng=1, **declared)
    assert report.fitted["noise"].transmittance == 0.05
    assert holds(report.indistinguishability, 0.9)


@pytest.mark.parametrize("budget", [15, 0.1], ids=["likelihood", "moments"])
@pytest.mark.parametrize("phase", [0, 0.1])
def test_a_fit_may_exceed_the_declared_visibilities_and_keeps_their_phases(phase, budget):
    def noise(visibility):
        overlaps = np.where(np.eye(3), 1, np.sqrt(visibility) + 0j)
        overlaps[0, 1] *= np.exp(1j * phase)
        overlaps[1, 0] *= np.exp(-1j * phase)
        return gb.Noise(overlaps=overlaps)

    events = gb.sample(U, 3, shots=20_000, rng=1, noise=noise(0.85))
    report = gb.validate(U, 3, events, noise=noise(0.6), fit=True, rng=1, budget=budget)
    assert report.consistent
    assert report.indistinguishability.estimate == pytest.approx(0.85, abs=0.03)
    if phase:
        assert np.angle(report.fitted["noise"].overlaps[0][1]) == pytest.approx(phase, abs=0.04)


def test_phase_jitter_is_named_as_a_look_alike():
    columns = unitary(8, 1)[:, :3]
    jitter = np.exp(0.2j * np.random.default_rng(1).normal(size=(10_000, 8, 3)))
    left, _, right = np.linalg.svd(columns * jitter, False)
    events = gb.sample(left @ right, 3, rng=1).occupations[:, 0]
    report = gb.validate(columns, 3, events, fit=True, rng=1)
    assert report.indistinguishability.high < 1
    assert has_note(report, "phase jitter, crosstalk, and undeclared g2 or dark counts")


def drifting(first, second):
    runs = [gb.sample(U, 4, shots=4000, rng=i, noise=x) for i, x in enumerate([first, second])]
    return gb.Samples.concatenate(runs)


@pytest.mark.parametrize("fit", [False, True])
def test_a_falling_visibility_is_reported_as_drift(fit):
    events = drifting(gb.Noise(), gb.Noise(indistinguishability=0.6))
    report = gb.validate(U, 4, events, noise=gb.Noise(indistinguishability=0.8), fit=fit, rng=1)
    assert row(report, "drift").failed
    words = report.notes[0].replace(",", "").split()
    before, after, place = (float(words[words.index(x) + 1]) for x in ("about", "to", "event"))
    assert (before, after, place / 4000) == pytest.approx((1, 0.6, 1), abs=0.08)


def test_a_falling_brightness_is_reported_as_drift():
    events = drifting(gb.Noise(transmittance=0.55), gb.Noise(transmittance=0.45))
    report = gb.validate(U, 4, events, noise=gb.Noise(transmittance=0.5), rng=1, budget=1)
    assert has_note(report, "the mean number of photons, from 2.2")


ORDERS = {
    "counts": lambda events: events.counts(),
    "two tables": lambda events: np.vstack(
        [np.repeat(list(x := part.counts()), list(x.values()), axis=0) for part in halves(events)]
    ),
    "sorted": lambda events: np.array(sorted(events)),
    "by the last mode": lambda events: events[np.argsort(events.modes.max(axis=1), kind="stable")],
    "by clicks": lambda events: events[
        np.argsort((events.occupations > 0).sum(axis=1), kind="stable")
    ],
    "by size": lambda events: events[np.argsort(events.occupations.sum(axis=1), kind="stable")],
}


def halves(events):
    return events[: len(events) // 2], events[len(events) // 2 :]


@pytest.mark.parametrize("modes", [6, 30])
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.usefixtures("_shared_references")
def test_sorted_events_show_no_drift(order, modes):
    matrix, noise = unitary(modes, 1), gb.Noise(transmittance=0.9)
    events = ORDERS[order](gb.sample(matrix, 4, shots=2000, rng=1, noise=noise))
    report = gb.validate(matrix, 4, events, noise=noise, rng=1, budget=0.2)
    assert "sorted" in report.left_out["drift"]
