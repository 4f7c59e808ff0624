"""The record of what the host has asked of a driver, and the counts that tests take from it."""

from dataclasses import dataclass
from typing import NamedTuple

from .ptx import Counts


class Entry(NamedTuple):
    """A line of the log. `what` is context, upload, download, launch, wait or out of memory."""

    what: str
    device: int
    detail: object = None


@dataclass
class Launched:
    name: str
    blocks: int
    counts: Counts = None  # once it has run


def entries(driver, what, device=None):
    """Returns the details of the log's entries of one kind."""
    return [one.detail for one in driver.log if one.what == what and device in (None, one.device)]


def launches_and_waits(driver):
    """Returns how many kernels the log has, and how often the host asked to wait for a card."""
    return len(entries(driver, "launch")), len(entries(driver, "wait"))


def counted(driver, prefix="", device=None):
    """Returns the `Counts` of the finished launches of kernels whose names have this prefix."""
    launches = entries(driver, "launch", device)
    return sum(
        (one.counts for one in launches if one.counts and one.name.startswith(prefix)), Counts()
    )
