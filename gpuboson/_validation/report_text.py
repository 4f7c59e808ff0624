"""A report as users see it: as text for a terminal, and as HTML for a notebook."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

_WIDTH, _NAME_WIDTH = 100, 22
_MAX_SHOWN_VALUES, _MAX_LISTED = 40, 10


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
        sections: the fitted values and the distances, as rows (name, value) under their titles.
        remarks: the tests that were left out, and the notes.
    """

    tests: list[TestRow]
    sections: dict[str, list[tuple[str, str]]]
    remarks: list[str]
    verdict: str

    def plain(self) -> str:
        """Returns aligned lines, with the verdict last."""
        width = max(_NAME_WIDTH, *(len(row.name) for row in self.tests))
        lines = [
            f"{'test':<{width}}{'statistic':>10}{'p, model':>11}{'p, rival':>11}   (* rejects)"
        ]
        for row in self.tests:
            # The marks stand out to the right of the digits.
            model, rival = (
                x if x[-1:] == "*" else f"{x} " for x in (row.p_value, row.rival_p_value)
            )
            last = f"{rival:>11} {row.rival}" if row.rival_p_value else f"  {row.rival}"
            lines.append(f"{row.name:<{width}}{row.statistic:>10}{model:>12}{last}".rstrip())
        for title, rows in self.sections.items():
            lines += ["", title]
            for name, value in rows:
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
        parts.append(_paragraph("A p-value that is marked with * rejects its hypothesis."))
        for title, rows in self.sections.items():
            parts += [_paragraph(title), _table(("name", "value"), rows)]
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


def interval_text(estimate: Any, low: Any, high: Any) -> str:
    """Formats a fitted number with its interval, or an array of them with their largest error."""
    if np.ndim(estimate) == 0:
        return f"{estimate:.2g} ({low:.2g} to {high:.2g})"
    error = f"each +- {np.maximum(high - estimate, estimate - low).max():.2g} or less"
    if len(estimate) > _MAX_SHOWN_VALUES:
        return f"{len(estimate):,} from {estimate.min():.2g} to {estimate.max():.2g}, {error}"
    if np.ptp(estimate) == 0:
        return f"{interval_text(estimate[0], low.min(), high.max())} for all"
    return " ".join(f"{x:#.2g}" if x < 0.1 else f"{x:.2f}" for x in estimate) + f", {error}"


def distance_text(estimate: float, low: float, high: float, expected: float) -> str:
    """Formats a distance, with enough decimals to show the width of its interval."""
    if math.isinf(estimate):
        return "infinite, since some events cannot occur"
    decimals = int(np.clip(1 - math.floor(math.log10(max(high - low, 1e-9))), 2, 6))
    found = f"{estimate:.{decimals}f} ({low:.{decimals}f} to {high:.{decimals}f})"
    return f"{found}; a perfect device would show {expected:.{decimals}f}"


def list_text(numbers: Sequence[int]) -> str:
    """Lists the first few of some numbers."""
    rest = ", ..." if len(numbers) > _MAX_LISTED else ""
    return ", ".join(map(str, numbers[:_MAX_LISTED])) + rest


def p_value_text(value: float | None, rejects: bool) -> str:
    """Returns a p-value as the table shows it, with a mark if it `rejects` its hypothesis."""
    if value is None:
        return ""
    return ("<1e-12" if value < 1e-12 else f"{value:.2g}") + "*" * rejects
