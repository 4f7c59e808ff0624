"""A run's goal: how many shots it should have.

The manifest holds the first goal. Each later one is an empty file goal-N beside it, so that
processes can add goals without a lock. The highest goal that is not withdrawn applies.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable

from .._files.disk_errors import with_retries
from . import disk
from .manifest import Manifest
from .ranges import without

_FIRST_WITHDRAWN = "first-goal-withdrawn"  # a file, since the manifest never changes


def _goals(manifest: Manifest) -> list[int]:
    """Returns every goal that was set and not withdrawn."""
    names = disk.names_in(manifest.folder)
    goals = [int(found[1]) for name in names if (found := re.fullmatch(r"goal-(0|[1-9]\d*)", name))]
    if goals and _FIRST_WITHDRAWN in names:
        return goals
    return [manifest.first_goal, *goals]


def read_goal(manifest: Manifest) -> int:
    """Returns how many shots the run should have."""
    return max(_goals(manifest))


def add_goal(manifest: Manifest, shots: int) -> None:
    """Records that the run should have this many shots. The highest goal applies."""
    disk.write(manifest.folder / f"goal-{shots}", b"")


def lower_goal(manifest: Manifest, shots: int, on_disk: Iterable[range]) -> None:
    """Withdraws the goals above `shots`, except those that the shots `on_disk` have met.

    So a run that was once finished never gives fewer shots than it did then. No chunk is touched.
    """
    goals = _goals(manifest)
    gaps = without([range(max(goals))], on_disk)
    withdrawn = [goal for goal in goals if gaps and goal > max(shots, gaps[0].start)]
    if not withdrawn:
        return
    add_goal(manifest, shots)
    if manifest.first_goal in withdrawn:
        disk.write(manifest.folder / _FIRST_WITHDRAWN, b"")
    for goal in withdrawn:
        with_retries(functools.partial((manifest.folder / f"goal-{goal}").unlink, missing_ok=True))
