"""Arranges panels into the figures of shots and of validation reports, and saves them."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import BackendError, InputError
from .._base.types import Floats, PathLike
from .._files.atomic import Draft, as_path, replacing
from . import panels
from .panels import ExpectedMoments, FittedValues, Moments, OutcomeCounts

_TITLE_WIDTH = 135  # characters


def _figure_class() -> Any:
    """Returns matplotlib's ``Figure``, or says how to install it."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise BackendError(
            'plots need matplotlib; run `pip install ".[plot]"` in the gpuboson source folder.'
        ) from error
    return Figure


def check_target(path: PathLike) -> Path:
    """Checks that a picture can be saved at `path`, so that no work is wasted. Returns the path."""
    path = as_path("path", path)
    empty_figure = _figure_class()()
    extensions = empty_figure.canvas.get_supported_filetypes()
    if path.suffix.lower()[1:] not in extensions:
        raise InputError(
            f"cannot tell a format from the name {path}; end it in .png, .pdf or .svg."
        )
    Draft(path).discard()
    return path


def _figure(path: PathLike | None, rows: int, columns: int) -> tuple[Any, Any]:
    """Returns an empty figure and its axes. pyplot manages the figure only if `path` is None."""
    new_figure = _figure_class()
    if path is None:  # `show` and notebooks display only the figures that pyplot manages
        from matplotlib.pyplot import figure as new_figure
    else:
        check_target(path)
    figure = new_figure(figsize=(5.6 * columns, 4.1 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def _saved(figure: Any, path: PathLike | None) -> Any:
    """Returns the figure, after saving it if `path` is given."""
    if path is not None:
        path = as_path("path", path)
        with replacing(path) as file:
            figure.savefig(file, format=path.suffix.lower()[1:], dpi=110)
    return figure


def shots_figure(
    observed: Moments,
    expected: ExpectedMoments | None,
    probabilities: Floats | None,
    path: PathLike | None,
) -> Any:
    """Returns the figure of some shots, and saves it if `path` is given."""
    figure, axes = _figure(path, rows=1, columns=2 if probabilities is None else 3)
    panels.draw_occupations(axes[0], observed, expected)
    panels.draw_correlations(axes[1], observed, expected)
    if probabilities is not None:
        panels.draw_probabilities(axes[2], {"observed": np.log(probabilities + 1e-300)})
    figure.suptitle(f"{observed.events:,} shots")
    return _saved(figure, path)


@dataclass(frozen=True)
class ReportPicture:
    """The data of a validation's figure. A string in place of data says why a panel is left out.

    Attributes:
        probabilities: for a small device, the counts of its outcomes. For a larger one, the
            log-probabilities that `panels.draw_probabilities` takes.
        evidence: the log-likelihoods that `panels.draw_evidence` takes.
        fitted: the results of a fit. With them, the model is labelled as fitted.
    """

    verdict: str
    observed: Moments
    expected: ExpectedMoments | None
    probabilities: OutcomeCounts | dict[str, Floats] | str
    evidence: dict[str, Floats] | str
    fitted: FittedValues | None


def report_figure(picture: ReportPicture, path: PathLike | None) -> Any:
    """Returns the figure of a validation, and saves it if `path` is given."""
    figure, axes = _figure(path, rows=3 if picture.fitted else 2, columns=2)
    model = "fitted model" if picture.fitted else "model"
    panels.draw_occupations(axes[0], picture.observed, picture.expected, model)
    panels.draw_correlations(axes[1], picture.observed, picture.expected, model)
    if isinstance(picture.probabilities, OutcomeCounts):
        panels.draw_outcomes(axes[2], picture.probabilities, model)
    else:
        panels.draw_probabilities(axes[2], picture.probabilities, model)
    panels.draw_evidence(axes[3], picture.evidence, model)
    if picture.fitted:
        panels.draw_visibilities(axes[4], picture.fitted)
        panels.draw_efficiencies(axes[5], picture.fitted)
    title = f"{picture.verdict} ({picture.observed.events:,} events)"
    figure.suptitle(textwrap.fill(title, _TITLE_WIDTH), fontsize="medium", parse_math=False)
    return _saved(figure, path)
