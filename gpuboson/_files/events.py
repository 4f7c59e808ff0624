"""Works out what a table of whole numbers says: occupations or modes, from 0 or 1, with counts."""

from __future__ import annotations

import numpy as np

from .._base.errors import InputError
from .._base.limits import MAX_MODES
from .._base.memory import check_fits
from .._base.types import Ints
from .._model.occupations import distinct_rows, modes_of
from .._model.shots import JobDescription, ShotTable
from .events_text import Events, Table
from .reading import refuse

_MOST_PHOTONS = 200_000  # in an event: every mode dark, and more


def as_samples(
    events: Events, mode_count: int | None, layout: str | None, one_based: bool | None
) -> ShotTable:
    if layout and events.layout and layout != events.layout:
        raise InputError(f"it lists {events.layout}, but layout={layout!r} (--layout); drop that.")
    layout = layout or events.layout or ("modes" if one_based else None)
    if not events.named:
        _take_index_and_counts(events, mode_count)
    if (layout or _guess_layout(events.values, mode_count)) == "modes":
        modes = _from_modes(
            events, mode_count, events.one_based if one_based is None else one_based
        )
    else:
        modes, mode_count = _from_occupations(events), events.values.shape[1]

    inputs = None if events.inputs is None else events.inputs.astype(np.int32)
    samples = ShotTable(
        JobDescription(mode_count), modes, events.probabilities, inputs, None, len(modes)
    )
    if events.counts is not None:
        samples.trials = total = int(events.counts.sum(dtype=float))
        check_fits(total * (4 * modes.shape[1] + 16), f"its {total:,} events", "use a part of them")
        for name, array in samples._per_shot().items():
            setattr(samples, name, np.repeat(array, events.counts, axis=0))
    return samples


def _ascending(values: Table) -> bool:
    return bool(((np.diff(values, axis=1) >= 0) | (values[:, 1:] < 0)).all())


def _equal_sums(values: Table) -> bool:
    return bool(values.min(initial=0) >= 0 and np.ptp(values.sum(axis=1)) == 0)


def _take_index_and_counts(events: Events, mode_count: int | None) -> None:
    """With no header, these columns are taken only where they could hardly be part of an event."""
    values = events.values
    long = len(values) > max(8, mode_count or 0) and values.shape[1] > 1
    if long and values[0, 0] <= 1 and (np.diff(values[:, 0]) == 1).all():
        events.values = values = values[:, 1:]
    if values.shape[1] < 2 or len(values) < 2 or values.min() < 0:
        return
    for rest, column in (values[:, :-1], values[:, -1]), (values[:, 1:], values[:, 0]):
        if len(rest) > 10**6 or len(distinct_rows(rest)[0]) < len(rest):
            continue
        whole_fits = _equal_sums(values) or (
            _ascending(values) and column.max() <= (mode_count or 10 * (rest.max() + 1))
        )
        too_large = column.max() > (mode_count or np.inf)
        orderly = len(rest) >= 3 and (_equal_sums(rest) or (_ascending(rest) and rest.shape[1] > 1))
        if not whole_fits and (too_large or (orderly and values.shape[1] != mode_count)):
            events.values, events.counts = rest, column
            return


def _guess_layout(values: Table, mode_count: int | None) -> str:
    if values.min(initial=0) < 0 or values.shape[1] != (mode_count or values.shape[1]):
        sparse = values.shape[1] > 3 and (values.max() <= 1 or np.mean(values == 0) > 0.45)
        if (mode_count or 0) > 3 and sparse and not _ascending(values):
            raise InputError(
                f"it seems to list occupations of {values.shape[1]} modes, but there are "
                f"{mode_count}; check the matrix, or say otherwise with --layout modes."
            )
        return "modes"
    ascending, equal_sums = _ascending(values), _equal_sums(values)
    if not ascending and (values.mean() <= 1 or (equal_sums and len(values) > 3)):
        return "occupations"
    if ascending and not equal_sums and values.max() > 1:
        return "modes"
    raise InputError(
        "its lines may list each mode's photons or each photon's mode; say which with "
        "layout='occupations' or layout='modes' (--layout)."
    )


def _from_occupations(events: Events) -> Ints:
    values = events.values
    if (short := (values < 0).any(axis=1)).any():
        refuse(
            events.lines[int(short.argmax())],
            f"lacks some of the {values.shape[1]} occupations; mend it",
        )
    photons = values.sum(axis=1, dtype=float)
    if photons.max(initial=0) > _MOST_PHOTONS:
        refuse(
            events.lines[int(photons.argmax())],
            "has too many photons; head a column of counts 'count'",
        )
    check_fits(12 * len(values) * photons.max(initial=0), "its events", "use a part of them")
    return modes_of(values)


def _from_modes(events: Events, mode_count: int | None, one_based: bool | None) -> Ints:
    values = events.values
    highest, has_zero = int(values.max(initial=-1)), bool((values == 0).any())
    if one_based is None:
        if not has_zero and highest > 0 and highest < (mode_count or MAX_MODES):
            raise InputError(
                "it never names mode 0 or the last mode, so it may count from 0 or from 1; say "
                "which with --zero-based or --one-based (one_based=False or True)."
            )
        one_based = not has_zero and highest > 0
    count = mode_count or MAX_MODES
    if (wrong := ((values >= count + one_based) | ((values == 0) & one_based)).any(axis=1)).any():
        refuse(
            events.lines[int(wrong.argmax())],
            f"names a mode outside {int(one_based)} to {count - 1 + one_based}; there are only "
            f"{count} modes. Check --one-based and --layout, and head any counts 'count'",
        )
    modes = np.sort(np.where(values < 0, MAX_MODES, values - one_based), axis=1)
    return np.where(modes == MAX_MODES, -1, modes).astype(np.int32)
