"""What a check takes, and what it returns or raises."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

# The keywords that select an engine, such as `backend`.
Keywords = dict[str, Any]
# The figures that a check found, as JSON values. Two keys hold text for the reader: "summary", and
# "left_out", which says what the engine is too slow for.
Findings = dict[str, Any]
Check = Callable[[Keywords], Findings]

TOLERANCE = 1e-9  # relative, in double


class WrongAnswer(Exception):
    """An engine's result is wrong. The message says by how much."""


class LeftOut(Exception):
    """A whole step would take too long on this engine. The message says how long."""


def compare(actual: Any, expected: Any, tolerance: float = TOLERANCE, where: str = "") -> Findings:
    """Returns the largest error, relative to the largest expected value.

    Raises:
        WrongAnswer: it exceeds the tolerance. `where` ends the message.
    """
    error = float(np.abs(actual - expected).max() / np.abs(expected).max())
    if not error <= tolerance:
        raise WrongAnswer(f"the relative error is {error:.1e} {where}".rstrip())
    return {"relative_error": error}
