"""Hands out the numbers of a stream's shots, so that no two callers get the same shot."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator


class ShotCounter:
    """The position that a sampler has reached in its stream. Threads may share one.

    Attributes:
        next_shot: the first number that has not been handed out.
    """

    def __init__(self, next_shot: int = 0) -> None:
        self.next_shot = next_shot
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def take(self, count: int) -> Iterator[range]:
        """Yields the next `count` numbers. The lock is not held while their shots are made.

        If the ``with`` block raises, the numbers are given back, unless later ones have been taken.
        """
        with self._lock:
            numbers = range(self.next_shot, self.next_shot + count)
            self.next_shot = numbers.stop
        try:
            yield numbers
        except BaseException:
            with self._lock:
                if self.next_shot == numbers.stop:
                    self.next_shot = numbers.start
            raise
