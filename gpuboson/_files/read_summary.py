"""The line that tells the user what was read from a file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from .._base.errors import warn

_MOST_LISTED = 8


@dataclass
class ReadSummary:
    """What a reader did beyond the obvious.

    Attributes:
        steps: how it read the file, such as "modes counted from 1".
        ignored: the columns and arrays that it set aside.
        skipped: the places of the lines that it set aside, such as "line 1".
    """

    steps: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)

    def line(self, path: object, found: str) -> str:
        """Returns, for example, `a.csv: 200 events of 3 photons in 6 modes; ignored: time`."""
        parts = [found, *dict.fromkeys(self.steps)]
        if self.skipped or self.ignored:
            parts.append(f"ignored: {listed(self.skipped + self.ignored)}")
        return f"{path}: {'; '.join(parts)}"

    def warn_of_skipped_lines(self, path: object) -> None:
        """Tells a caller in Python, who does not see `line`, which lines were set aside."""
        if self.skipped:
            warn(
                f"{path}: set aside {listed(self.skipped)}, as a title, a note, units or a "
                "summary. If such a line holds data, correct it. To silence this warning, delete "
                "the line, or in a text file start it with #."
            )


def listed(names: Sequence[str]) -> str:
    """Returns the first few of `names`, each cut to a length that suits a message."""
    shown = ", ".join(name[:60] for name in names[:_MOST_LISTED])
    more = len(names) - _MOST_LISTED
    return f"{shown} and {more} more" if more > 0 else shown
