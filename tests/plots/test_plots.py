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
    points, _, (bars,) = drawn(panel(figure, "Visibilities"), "fitted")
    estimate, low, high = (matrix[0, 1] for matrix in report.visibilities)
    assert [points.get_ydata()[0], *bars.get_segments()[0][:, 1]] == pytest.approx(
        [estimate, low, high]
    )
    assert panel(figure, "Evidence").get_yscale() == "linear"


def test_a_fit_is_labelled_and_no_legend_hides_data(tmp_path):
    matrix, detectors = unitary(6, 1), gb.Detectors(np.linspace(0.5, 1, 6))
    events = gb.sample(matrix, 3, shots=5000, rng=1, detectors=detectors)
    rivals = {"a $wrong$ chip": gb.sample(unitary(6, 2), 3, shots=500, rng=1, detectors=detectors)}
    report = gb.validate(matrix, 3, events, fit=True, rng=1, rivals=rivals)
    figure = report.plot(tmp_path / "a.png")
    figure.draw_without_rendering()
    for axes in figure.axes:
        legend = axes.get_legend().get_window_extent()
        assert axes.get_window_extent().y1 - 1 <= legend.y0
        assert legend.y1 <= axes.title.get_window_extent().y0 + 1
        assert "fitted" in axes.get_title() + "".join(axes.get_legend_handles_labels()[1])
    _, _, (bars,) = drawn(panel(figure, "Efficiencies"), "fitted")
    ends = np.array(bars.get_segments())[..., 1].T
    np.testing.assert_allclose(ends, report.intervals["efficiency"][1:])
    assert drawn(panel(figure, "Evidence"), "wrong")


def test_the_title_of_a_shallow_pass_says_so_first(tmp_path):
    matrix = unitary(30, 1)
    events = gb.sample(matrix, 6, shots=2000, rng=1)
    figure = gb.validate(matrix, 6, events, rng=1, budget=1e-5).plot(tmp_path / "a.png")
    assert (
        figure.texts[0].get_text().startswith("CONSISTENT in one- and two-photon statistics only")
    )


@pytest.mark.slow
def test_a_panel_that_is_left_out_gives_the_reports_reason(tmp_path):
    matrix, noise = gb.haar_unitary(60, rng=1), gb.Noise(transmittance=0.3)
    events = gb.sample(matrix, 24, shots=100, rng=1, noise=noise)
    report = gb.validate(matrix, 24, events, noise=noise, rng=1, budget=1)
    (text,) = panel(report.plot(tmp_path / "a.png"), "Probabilities").texts
    assert "permanents of events with" in report.left_out["log-probability"]
    assert report.left_out["log-probability"] in text.get_text().replace("\n", " ")
