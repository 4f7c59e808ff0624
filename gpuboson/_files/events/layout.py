"""Turns rows of whole numbers into shots.

A row holds either occupations or each photon's mode, and modes may count from 0 or from 1.
"""

from __future__ import annotations

import numpy as np

from ..._base.errors import InputError, warn
from ..._base.limits import MAX_MODES
from ..._base.memory import check_fits
from ..._base.text import counted
from ..._base.types import Ints
from ..._model.occupations import modes_of, photons_of
from ..._model.shots import JobDescription, ShotTable
from ..read_summary import ReadSummary
from .columns import WholeNumbers
from .hints import EventHints
from .regularity import is_regular, rows_ascend, sums_agree
from .selection import EventRows

_MOST_PHOTONS = 200_000  # in one event. This allows for a dark count in every mode, and more
_BLOCK_CELLS = 2**15


def shots_of(events: EventRows, hints: EventHints, summary: ReadSummary) -> ShotTable:
    """Returns a shot for each time that an event occurred."""
    mode_count, one_based = hints.modes, bool(hints.one_based)
    if _layout(events, hints) == "modes":
        modes, one_based = _from_modes(events, hints, summary)
        modes = _with_vacuum(modes, events, hints, summary)
    else:
        modes, mode_count = _from_occupations(events), events.values.shape[1]

    inputs = None if events.inputs is None else events.inputs.astype(np.int32, order="C")
    if inputs is not None and inputs.size and one_based:
        first = min(1, int(inputs.min()))  # they count as the outputs do, unless one is 0
        inputs -= first
        summary.steps.append(f"inputs counted from {first}")
    shots = ShotTable(
        JobDescription(mode_count), modes, events.probabilities, inputs, None, len(modes)
    )
    if events.counts is not None:
        shots.trials = total = int(events.counts.sum(dtype=float))
        check_fits(total * (4 * modes.shape[1] + 16), f"its {total:,} events", "use a part of them")
        for name, array in shots._per_shot().items():
            setattr(shots, name, np.repeat(array, events.counts, axis=0))
    return shots


def _is_numbered(events: EventRows, word: str, first: int = 0) -> bool:
    """Whether the headers are `word`_0, `word`_1 and so on."""
    names = events.names
    return names is not None and names == [f"{word}_{i + first}" for i in range(len(names))]


def _layout(events: EventRows, hints: EventHints) -> str:
    """Returns "modes" or "occupations", from the cells, the caller, the headers or the numbers."""
    values = events.values
    if events.are_occupations:
        if hints.layout == "modes":
            raise InputError("it lists occupations, but layout='modes' (--layout); drop that.")
        return "occupations"
    if hints.layout:
        return hints.layout
    if not values.size and not events.names:
        return "modes"
    if _is_numbered(events, "photon") or _is_numbered(events, "photon", 1):
        return "modes"
    if _is_numbered(events, "mode") and not _are_modes_under_our_header(events, hints):
        return "occupations"
    return "modes" if hints.one_based else _guess_layout(values, hints.modes)


def _are_modes_under_our_header(events: EventRows, hints: EventHints) -> bool:
    """Whether rows under mode_0, mode_1, ... list each photon's mode.

    gpuboson writes occupations under these headers, but a lab may use them for modes.
    """
    values = events.values
    if values.min(initial=0) < 0:
        return hints.modes not in (None, values.shape[1])
    is_ours = events.probabilities is not None and events.counts is None
    if is_ours or not rows_ascend(values) or sums_agree(values):
        return False
    if hints.modes not in (None, values.shape[1]):
        return len(values) > 0
    return len(values) > 20 and values.shape[1] > 1 and values[:, 0].max() > 1


def _guess_layout(values: WholeNumbers, mode_count: int | None) -> str:
    height, width = values.shape
    if not height:
        raise InputError("it has a header but no events; write one on each line.")
    _refuse_transposed(values, mode_count)
    if values.min(initial=0) < 0 and width == (mode_count or width):
        full = values[(values >= 0).all(axis=1)]
        if 2 * len(full) > height and full.mean() <= 1 and not rows_ascend(full):
            return "occupations"  # the short row is refused later, with its location
    if values.min(initial=0) < 0 or width != (mode_count or width):
        is_sparse = width > 3 and (
            values.max() <= 1 or np.count_nonzero(values) < 0.55 * values.size
        )
        is_lossless = height > 8 and sums_agree(values) and values.min() == 0
        if (mode_count or 0) > 3 and (is_sparse or is_lossless) and not rows_ascend(values):
            if width == mode_count:  # a short row is refused later, with its location
                return "occupations"
            raise InputError(
                f"it seems to list occupations of {width} modes, but there are {mode_count}; check "
                "the matrix, name the columns of the modes with columns= (--columns), or say "
                "otherwise with --layout modes."
            )
        return "modes"
    ascending, equal_sums = rows_ascend(values), sums_agree(values)
    if not ascending and (values.mean() <= 1 or (equal_sums and height > 3)):
        return "occupations"
    if ascending and not equal_sums and values.max() > 1:
        return "modes"
    raise InputError(
        "its lines may list each mode's photons or each photon's mode; say which with "
        "layout='occupations' or layout='modes' (--layout)."
    )


def _refuse_transposed(values: WholeNumbers, mode_count: int | None) -> None:
    height, width = values.shape
    if width <= max(12, height) or height < 2 or width == mode_count or is_regular(values):
        return
    if height == mode_count or is_regular(values.T):
        raise InputError(
            f"it has {height} rows of {width:,} numbers, and seems to have an event in each "
            "column; save it transposed, with a row for each event. If it has that, say how the "
            "rows list them with layout= (--layout)."
        )


def _from_occupations(events: EventRows) -> Ints:
    """Returns each photon's mode, (events, photons), padded with -1, from rows of occupations."""
    values = events.values
    height, width = values.shape
    if values.min(initial=0) < 0:
        events.refuse(
            (values < 0).any(axis=1).argmax(), f"lacks some of the {width} occupations; correct it"
        )
    photons = values.sum(axis=1, dtype=float)
    most = int(photons.max(initial=0))
    if most > _MOST_PHOTONS:
        events.refuse(
            photons.argmax(), "has too many photons; name any counts with count= (--count)"
        )
    check_fits(4 * height * most, "its events", "use a part of them")
    modes = np.full((height, most), -1, np.int32)
    step = 1 + _BLOCK_CELLS // max(1, width, most)
    for start in range(0, height, step):
        block = modes_of(values[start : start + step])
        modes[start : start + step, : block.shape[1]] = block
    return modes


def _from_modes(events: EventRows, hints: EventHints, summary: ReadSummary) -> tuple[Ints, bool]:
    """Returns each photon's mode, and whether the file counts them from 1.

    The modes are (events, photons), counted from 0, sorted and padded with -1.
    """
    values, one_based = events.values, hints.one_based
    count = hints.modes or MAX_MODES
    highest, has_zero = int(values.max(initial=-1)), bool((values == 0).any())
    if one_based is None and _is_numbered(events, "photon"):  # gpuboson's own header
        one_based = False
    if one_based is None:
        if not has_zero and 0 < highest < count:
            raise InputError(
                "it never names mode 0 or the last mode, so it may count from 0 or from 1; say "
                "which with --zero-based or --one-based (one_based=False or True)."
            )
        one_based = not has_zero and highest > 0
    if highest >= count + one_based or (has_zero and one_based):
        wrong = (values.max(axis=1).astype(np.int64) >= count + one_based) | (
            (values == 0).any(axis=1) & one_based
        )
        events.refuse(
            wrong.argmax(),
            f"names a mode outside {int(one_based)} to {count - 1 + one_based}; there are only "
            f"{count} modes. Check --one-based and --layout, and name the columns of the events "
            "with columns= (--columns) and any counts with count= (--count)",
        )
    is_last_short = events.table.ends_abruptly and len(values) > 3 and values[-1, -1] < 0
    if is_last_short and events.names and values[:-1].min() >= 0:
        warn(
            "only the last event lacks a photon, and its line has no line break, so the file may "
            "be cut short. If it is complete, end that line."
        )
    summary.steps.append(f"modes counted from {int(one_based)}")
    check_fits(4 * values.size, "its events", "use a part of them")
    modes = values.astype(np.int32, order="C")
    if one_based:
        modes -= modes > 0
    modes.view(np.uint32).sort(axis=1)  # so that -1 comes last
    return modes, one_based


def _with_vacuum(modes: Ints, events: EventRows, hints: EventHints, summary: ReadSummary) -> Ints:
    """Inserts an event without photons for each empty line, if the caller says so.

    In a list of modes, an empty line may be such an event, or only spacing.
    """
    table = events.table
    empty = table.empty_lines
    is_plain_list = events.counts is None and events.first_rows is None
    if empty is None or table.lines is None or not len(empty) or not is_plain_list:
        return modes
    if hints.vacuum is None and _may_have_vacuum(modes, events, empty[0] < table.lines[-1]):
        raise InputError(
            f"line {empty[0]} is empty, and may be an event with no photon or only spacing; say "
            "which with vacuum=True or vacuum=False (--vacuum or --no-vacuum)."
        )
    if not hints.vacuum or events.probabilities is not None or events.inputs is not None:
        return modes
    summary.steps.append(f"{counted(len(empty), 'empty line')} read as no photon")
    return np.insert(modes, np.searchsorted(table.lines, empty), -1, axis=0)


def _may_have_vacuum(modes: Ints, events: EventRows, between_rows: bool) -> bool:
    """Whether the events show enough loss for an empty line to be an event without photons.

    That needs a form in which such an event leaves nothing on its line, not even brackets or a
    time.
    """
    table = events.table
    is_bracketed = any(cell[:1] in ("(", "[") for cells in table.typed[:1] for cell in cells)
    has_other_cells = table.width > (1 if events.is_pattern else modes.shape[1])
    if is_bracketed or has_other_cells:
        return False
    evidence = bool(modes.min(initial=0) < 0), bool((photons_of(modes) == 1).any())
    return any(evidence) if between_rows else all(evidence)
