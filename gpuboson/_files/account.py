"""The line that tells the user what was read from a file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

_MOST_LISTED = 8


@dataclass
class Account:
    """What a reader did beyond the obvious.

    Attributes:
        steps: how it read the file, such as "modes counted from 1".
        ignored: the columns, arrays and lines that it set aside.
    """

    steps: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)

    def line(self, path: object, found: str) -> str:
        """Returns, for example, `a.csv: 200 events of 3 photons in 6 modes; ignored: time`."""
        parts = [found, *dict.fromkeys(self.steps)]
        if self.ignored:
            parts.append(f"ignored: {listed(self.ignored)}")
        return f"{path}: {'; '.join(parts)}"


def listed(names: Sequence[str]) -> str:
    """Returns the first few of `names`, each cut to a length that suits a message."""
    shown = ", ".join(name[:60] for name in names[:_MOST_LISTED])
    more = len(names) - _MOST_LISTED
    return f"{shown} and {more} more" if more > 0 else shown
