"""Lets one host thread keep several cards busy, each at its own pace.

Work is written as generators that launch kernels. Where one has to wait for a card, it yields a
`Wait` and does not block, so that the host can serve the other cards in the meantime.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from time import sleep
from typing import Any, NamedTuple

from ..._base.types import ProgressCallback
from .card import Card

# CUDA cannot wait for the first of several events, so the host polls them. Its sleeps grow with the
# time that it has waited, so it wakes late by only a small part of that time.
_SHORTEST_SLEEP, _LONGEST_SLEEP, _SLEEP_GROWTH = 5e-5, 2e-3, 1.25


class Wait(NamedTuple):
    """A generator can go on once any one of these `events` has happened, each on its card."""

    events: list[tuple[Card, Any]]

    @classmethod
    def until_idle(cls, card: Card) -> Wait:
        """Returns the wait for all the work so far. A download that follows it does not block."""
        return cls([(card, card.event())])

    def is_over(self) -> bool:
        return any(card.has_reached(event) for card, event in self.events)

    def block(self) -> None:
        """Returns when the wait is over, and leaves the CPU free until then."""
        if len(self.events) == 1:
            card, event = self.events[0]
            card.wait(event)
            return
        seconds = _SHORTEST_SLEEP
        while not self.is_over():
            sleep(seconds)
            seconds = min(seconds * _SLEEP_GROWTH, _LONGEST_SLEEP)


# A generator that launches kernels as it is iterated. It yields the fraction that it has launched,
# or a `Wait`, which must be over before the generator is resumed.
Launches = Iterator[float | Wait]


def paced(card: Card, waves: Iterable[float]) -> Launches:
    """Holds back a generator that yields before each of its waves, so that two are in flight.

    Two keep the card busy. More would delay the response to Ctrl-C.
    """
    previous = None
    for number, done in enumerate(waves):
        if previous is not None:
            yield previous
        previous = Wait.until_idle(card) if number else None
        yield done


def with_progress_between(launches: Launches, start: float, stop: float) -> Launches:
    """Rescales the progress that some launches yield, to run from `start` to `stop`."""
    return (step if isinstance(step, Wait) else start + step * (stop - start) for step in launches)


def interleave(launches: Iterable[Launches]) -> Launches:
    """Runs several cards' launches together. It waits only when all of them are waiting."""
    running = dict(enumerate(launches))
    if len(running) == 1:
        yield from running[0]
        return
    fractions = [0.0] * len(running)
    waits: dict[int, Wait] = {}
    while running:
        ready = [i for i in running if i not in waits or waits[i].is_over()]
        if not ready:
            yield Wait([event for wait in waits.values() for event in wait.events])
        for i in ready:
            waits.pop(i, None)
            step = next(running[i], None)
            if isinstance(step, Wait):
                waits[i] = step
                continue
            if step is None:
                del running[i]
            fractions[i] = 1.0 if step is None else step
            yield min(fractions)


def finish(launches: Launches, on_progress: ProgressCallback) -> None:
    """Runs the launches to their end, and reports their progress."""
    for step in launches:
        if isinstance(step, Wait):
            step.block()
        else:
            on_progress(step)
