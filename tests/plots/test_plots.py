import matplotlib.pyplot as plt
import numpy as np
import pytest

import gpuboson as gb

from ..oracles import distribution_by_definition, unitary


def drawn(axes, label):
    return next(
        item for item, name in zip(*axes.get_legend_handles_labels(), strict=True) if label in name
    )


def test_the_occupations_shown_are_the_observed_and_the_true_ones():
    matrix, exact = unitary(4, 1), distribution_by_definition(unitary(4, 1), [1, 1, 1, 0])
    result = gb.sample(matrix, 3, shots=500, rng=1)
    figure = result.plot()
    plt.close(figure)
    points, _, (bars,) = drawn(figure.axes[0], "observed")
    np.testing.assert_allclose(points.get_ydata(), result.occupations.mean(axis=0))
    lengths = [np.ptp(segment[:, 1]) for segment in bars.get_segments()]
    np.testing.assert_allclose(lengths, 2 * result.occupations.std(axis=0) / np.sqrt(500))
    expected = np.array(list(exact.values())) @ np.array(list(exact))
    np.testing.assert_allclose(drawn(figure.axes[0], "expected").get_data().values, expected)


@pytest.mark.parametrize(
    ("modes", "postselect", "budget"),
    [(4, None, 1), (400, gb.PostSelect(True), 1), (30, None, 1e-5)],
)
def test_a_reports_panels_are_labelled(tmp_path, modes, postselect, budget):
    job = gb.haar_unitary(modes, columns=3, rng=1), 3
    events = gb.sample(*job, shots=300, rng=1, postselect=postselect)
    figure = gb.validate(*job, events, postselect=postselect, rng=1, budget=budget).plot(
        tmp_path / "a.png"
    )
    assert plt.imread(tmp_path / "a.png").std() > 0.05
    shown = [axes for axes in figure.axes if axes.axison]
    assert len(shown) == (4 if budget == 1 else 2)
    assert all(
        a.get_title() and a.get_xlabel() and a.get_ylabel() and a.get_legend() for a in shown
    )


def panel(figure, title):
    return next(axes for axes in figure.axes if axes.get_title().startswith(title))


@pytest.mark.slow
def test_a_small_device_shows_its_outcomes_and_a_fit_its_visibilities(tmp_path):
    matrix = unitary(4, 1)
    events = gb.sample(matrix, 3, shots=6000, rng=1)
    exact, counts = distribution_by_definition(matrix, [1, 1, 1, 0]), events.counts()
    outcomes = panel(gb.validate(matrix, 3, events, rng=1).plot(tmp_path / "a.png"), "Outcomes")
    names = [label.get_text().split() for label in outcomes.get_xticklabels()]
    shown = [tuple(np.bincount(np.array(name, int), minlength=4).tolist()) for name in names]
    heights = [bar.get_height() for bar in drawn(outcomes, "expected")]
    np.testing.assert_allclose(heights, [6000 * exact[outcome] for outcome in shown])
    assert list(drawn(outcomes, "observed")[0].get_ydata()) == [counts.get(s, 0) for s in shown]

    report = gb.validate(matrix, 3, events, fit=True, rng=1)
    figure = report.plot(tmp_path / "b.png")
    assert (
        panel(figure, "Visibilities").images[0].get_array()[0, 1]
        == (report.visibilities.estimate[0, 1])
    )
    assert panel(figure, "Evidence").get_yscale() == "linear"


@pytest.mark.slow
def test_a_panel_that_is_left_out_gives_the_reports_reason(tmp_path):
    matrix, noise = gb.haar_unitary(60, rng=1), gb.Noise(transmittance=0.3)
    events = gb.sample(matrix, 24, shots=100, rng=1, noise=noise)
    report = gb.validate(matrix, 24, events, noise=noise, rng=1, budget=1)
    (text,) = panel(report.plot(tmp_path / "a.png"), "Probabilities").texts
    assert "permanents of events with" in report.left_out["log-probability"]
    assert report.left_out["log-probability"] in text.get_text().replace("\n", " ")
