"""A report as users see it: as text for a terminal, and as HTML for a notebook."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.types import Floats

_WIDTH, _NAME_WIDTH = 100, 22
_MAX_SHOWN_VALUES = 40


class TestRow(NamedTuple):
    """One row of the table of tests. For an estimate, `rival` holds its interval."""

    name: str
    statistic: str
    p_value: str
    rival_p_value: str
    rival: str
    sentence: str


class ReportText(NamedTuple):
    """The parts of a report, worded but not yet laid out.

    Attributes:
        fit_title, fit_rows: what was fitted, as (name, value). Both are empty without a fit.
        remarks: the tests that were left out, and the notes.
    """

    tests: list[TestRow]
    fit_title: str
    fit_rows: list[tuple[str, str]]
    remarks: list[str]
    verdict: str

    def plain(self) -> str:
        """Returns aligned lines, with the verdict last."""
        lines = [f"{'test':<{_NAME_WIDTH}}{'statistic':>10}{'p, model':>11}  {'p, rival':>9}"]
        for row in self.tests:
            last = f"{row.rival_p_value:>9} {row.rival}" if row.rival_p_value else row.rival
            line = f"{row.name:<{_NAME_WIDTH}}{row.statistic:>10}{row.p_value:>11}  {last}"
            lines.append(line.rstrip())
        if self.fit_title:
            lines += ["", self.fit_title]
        for name, value in self.fit_rows:
            line = f"{name:<{_NAME_WIDTH - 1}} {value}"
            lines.append(textwrap.fill(line, _WIDTH, subsequent_indent=" " * _NAME_WIDTH))
        lines.append("")
        for text in *self.remarks, self.verdict:
            lines.append(textwrap.fill(text, _WIDTH, break_on_hyphens=False))
        return "\n".join(lines)

    def html(self) -> str:
        """Returns tables and paragraphs, with the verdict first."""
        header = "test", "statistic", "p, model", "p, rival", "rival or interval", "meaning"
        parts = [f"<p><strong>{html.escape(self.verdict)}</strong></p>", _table(header, self.tests)]
        if self.fit_title:
            parts += [_paragraph(self.fit_title), _table(("fitted", "value"), self.fit_rows)]
        parts += map(_paragraph, self.remarks)
        return f"<div>{''.join(parts)}</div>"


def _paragraph(text: str) -> str:
    return f"<p>{html.escape(text)}</p>"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        # Only the last cell may wrap, so that no number is broken.
        styles = ["text-align:left;white-space:nowrap"] * (len(cells) - 1) + ["text-align:left"]
        marked = (
            f'<{tag} style="{style}">{html.escape(cell)}</{tag}>'
            for style, cell in zip(styles, cells, strict=True)
        )
        return f"<tr>{''.join(marked)}</tr>"

    body = "".join(row("td", cells) for cells in rows)
    return f"<table><thead>{row('th', header)}</thead><tbody>{body}</tbody></table>"


def values_text(values: Floats, things: str) -> str:
    """Formats a setting that has one value, or one for each of the `things`, such as "sources"."""
    if np.size(values) > _MAX_SHOWN_VALUES:
        return f"from {values.min():.2g} to {values.max():.2g}, for {len(values):,} {things}"
    text = " ".join(f"{value:#.2g}" if value < 0.1 else f"{value:.2f}" for value in values.flat)
    return text if values.ndim else f"{text} for all {things}"


def p_value_text(value: float | None) -> str:
    """Returns a p-value as the table shows it."""
    if value is None:
        return ""
    return "<1e-12" if value < 1e-12 else f"{value:.2g}"
