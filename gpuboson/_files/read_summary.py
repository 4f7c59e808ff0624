"""The read summary: one line that tells the user what was read from a file, and how."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from .._base.errors import warn

_MOST_LISTED = 8


@dataclass
class ReadSummary:
    """The choices that a reader made, and the parts of the file that it did not use.

    Attributes:
        steps: how it read the file, such as "modes counted from 1".
        ignored: the columns and arrays that it set aside.
        skipped: the locations of the lines that it set aside, such as "line 1".
    """

    steps: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)

    def line(self, path: object, found: str) -> str:
        """Returns, for example, `a.csv: 200 events of 3 photons in 6 modes; ignored: time`."""
        parts = [found, *dict.fromkeys(self.steps)]
        if self.skipped or self.ignored:
            parts.append(f"ignored: {short_list(self.skipped + self.ignored)}")
        return f"{path}: {'; '.join(parts)}"

    def warn_of_skipped_lines(self, path: object) -> None:
        """Warns of the lines that were set aside, since a caller in Python does not see `line`."""
        if self.skipped:
            warn(
                f"{path}: set aside {short_list(self.skipped)}, as a title, a note, units or an "
                "aggregate such as a total. If such a line holds data, correct it. To silence "
                "this warning, delete the line, or in a text file start it with #."
            )


def short_list(names: Sequence[str]) -> str:
    """Joins the first few of `names` with commas, each cut to a length that suits a message."""
    shown = ", ".join(name[:60] for name in names[:_MOST_LISTED])
    more = len(names) - _MOST_LISTED
    return f"{shown} and {more} more" if more > 0 else shown
