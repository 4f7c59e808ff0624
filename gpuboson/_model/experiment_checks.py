"""Checks a public function's matrix, input and settings together, and makes an `Experiment`."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import MANY_ENTRIES
from .._base.errors import InputError, warn
from .._base.memory import check_fits
from .._base.types import Complexes, Indices, Ints
from .apparatus import Detectors, Noise, Scattershot
from .arguments import check_any_input, check_matrix
from .experiment import Experiment, InputState, describe_input
from .features import check_supported, feature_set
from .overlaps import SILENT_CHANGE
from .photon_numbers import is_for_each_source
from .settings import DEFAULT_SETTINGS, Settings
from .stack import blocks_of
from .superposition import Superposition
from .surviving import warn_of_cut_lists
from .transfer import (
    check_isometric,
    check_isometric_stack,
    check_passive,
    check_passive_stack,
    take_columns,
    without_rounding_errors,
)

# The photons of a superposition come from no independent sources, so it has no other noise.
_SUPERPOSITION_FEATURES = feature_set(
    "superposition lossy transmittance",
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected",
)
_COPIES_IN_A_CHECK = 6  # the measured peak memory of a check, in copies of the occupied columns


def check_experiment(
    matrix: ArrayLike,
    input_state: InputState,
    settings: Settings | None = None,
    *,
    stack: bool = False,
    superposition: bool = False,
    outlives_call: bool = True,
) -> Experiment:
    """Returns the experiment that the caller's arguments describe, or refuses them.

    The cheapest checks come first.

    Args:
        matrix, input_state: the arguments of a public function.
        settings: None for a function that takes none, whose errors must not advise ``lossy=True``.
        stack: whether the function takes a stack of matrices.
        superposition: whether it takes a `Superposition`.
        outlives_call: whether it keeps the matrix. If not, it need not be copied.
    """
    array = check_matrix(matrix, stack, copy=outlives_call)
    checked = settings or DEFAULT_SETTINGS
    state = check_any_input(input_state, array.shape[-1])
    if isinstance(input_state, Scattershot):
        checked = dataclasses.replace(checked, scattershot=input_state)
        if input_state._was_reordered:
            _check_order_of_sources(checked.noise)
    elif isinstance(input_state, Superposition):
        if not superposition:
            raise InputError(
                "the input is a Superposition, which validation, marginal probabilities, the "
                "collision bound and Algorithm A do not support; give one Fock state, or compare "
                "with the results of `probability` or `distribution`."
            )
        checked = dataclasses.replace(checked, superposition=input_state)
        check_supported(checked.features, _SUPERPOSITION_FEATURES, "a Superposition")
    if checked is not DEFAULT_SETTINGS:
        _check_lengths(checked.noise, checked.detectors, array.shape[-2:])
        _check_pairwise(checked.noise, state)
        _check_photon_numbers(checked.noise.photon_numbers, state)
    columns = describe_input(state.tobytes()).occupied_columns
    check = _checked_columns if array.ndim == 2 else _checked_columns_of_stack
    occupied = check(array, columns, checked, settings is not None)
    experiment = Experiment(array, state, checked, occupied)
    if checked.noise.photon_numbers is not None:
        warn_of_cut_lists(experiment, checked.postselect._fewest)
    return experiment


def _checked_columns(
    matrix: Complexes, columns: Indices, settings: Settings, lossy_hint: bool
) -> Complexes:
    """Returns these columns of the matrix as `Experiment.occupied`, or refuses them."""
    occupied = matrix.take(columns, axis=1)
    if occupied.size > MANY_ENTRIES:
        what = f"checking {occupied.shape[1]} columns of {len(occupied):,} modes"
        check_fits(_COPIES_IN_A_CHECK * occupied.nbytes, what, "use fewer modes or inputs")
    if settings.lossy:
        occupied = check_passive(occupied, (matrix, columns))
    else:
        occupied = check_isometric(occupied, lossy_hint, (matrix, columns))
    if settings is not DEFAULT_SETTINGS and settings.postselect._has_rules:
        # Post-selection could scale rounding errors in the matrix up to a whole distribution.
        occupied = without_rounding_errors(occupied, matrix if settings.lossy else None)
    return occupied


def _checked_columns_of_stack(
    stack: Complexes, columns: Indices, settings: Settings, lossy_hint: bool
) -> Complexes:
    """Does `_checked_columns` for each matrix of a stack, a block of them at a time."""
    count, modes, inputs = stack.shape
    check_fits(
        stack.itemsize * (count + _COPIES_IN_A_CHECK) * modes * len(columns),
        f"checking a stack of {count:,} matrices",
        "give a part of them at a time",
    )
    occupied, squared_defects = take_columns(stack, columns)
    if settings.lossy:
        occupied = check_passive_stack(occupied, (stack, columns))
    else:
        occupied = check_isometric_stack(occupied, squared_defects, lossy_hint, (stack, columns))
    if settings.postselect._has_rules:
        for block in blocks_of(count, modes * inputs):
            whole = stack[block] if settings.lossy else None
            occupied[block] = without_rounding_errors(occupied[block], whole)
    return occupied


def check_fixed_experiment(
    matrix: ArrayLike,
    input_state: InputState,
    settings: Settings | None = None,
    *,
    stack: bool = False,
    superposition: bool = False,
) -> Experiment:
    """Does what `check_experiment` does, for a function that cannot take a `Scattershot`.

    With `stack`, the function must not keep the matrix, which may be a view of the caller's.
    """
    if isinstance(input_state, Scattershot):
        raise InputError(
            "input_state is a Scattershot, but this function needs one fixed input; give a photon "
            "count or an occupation list, such as one made from a row of Samples.inputs."
        )
    return check_experiment(
        matrix,
        input_state,
        settings,
        stack=stack,
        superposition=superposition,
        outlives_call=not stack,
    )


def _check_lengths(noise: Noise, detectors: Detectors, shape: tuple[int, ...]) -> None:
    """Refuses a setting that lists a value for each mode, but not for this matrix's modes."""
    for name, value, axis in (
        ("transmittance", noise.transmittance, 1),
        ("efficiency", detectors.efficiency, 0),
        ("dark_count", detectors.dark_count, 0),
        ("pixels", detectors.pixels, 0),
    ):
        if isinstance(value, tuple) and len(value) != shape[axis]:
            raise InputError(
                f"{name} has {len(value)} entries, but the matrix has {shape[axis]} "
                f"{('output', 'input')[axis]} modes; give one for each, or a single number."
            )


def _check_order_of_sources(noise: Noise) -> None:
    """Refuses or warns of entries for each source, where a `Scattershot` has sorted its sources."""
    lists: Any = noise.photon_numbers
    cause = "the sources of the Scattershot are not in ascending order"
    if lists and is_for_each_source(lists) and len(set(lists)) > 1:
        raise InputError(
            f"{cause}, so it is not clear which list of photon_numbers is whose; sort the sources, "
            "and the lists with them."
        )
    if noise._pairwise:  # releases accepted this
        warn(f"{cause}, but the rows of {noise._pairwise} are taken in that order.")


def _check_photon_numbers(photon_numbers: Any, state: Ints) -> None:
    """Refuses a checked ``photon_numbers`` whose lists do not match the input's sources."""
    if photon_numbers and is_for_each_source(photon_numbers) and len(photon_numbers) != state.sum():
        raise InputError(
            f"photon_numbers has {len(photon_numbers)} lists, but there are {state.sum()} sources; "
            "give one list for all, or one for each photon of the input in the order of their "
            "modes, or for each source of a Scattershot."
        )


def _check_pairwise(noise: Noise, state: Ints) -> None:
    """Refuses overlaps or visibilities that do not fit the input, and warns of any repair."""
    name, gram = noise._pairwise, noise._gram
    if name is None or gram is None:
        return
    occupations = state[state > 0]
    if len(gram.matrix) != len(occupations):
        raise InputError(
            f"{name} has {len(gram.matrix)} rows, but photons enter {len(occupations)} modes; "
            "give a row and a column for each occupied input mode, or each source of a "
            "Scattershot, in their order."
        )
    if gram.change > SILENT_CHANGE:
        warn(f"{gram.describe_repair(name)}. The repaired matrix is used.")
    diagonal = np.array(getattr(noise, name)).diagonal().real[occupations > 1]
    if ((diagonal > 0) & (diagonal < 1 - SILENT_CHANGE)).any():
        warn(
            "the diagonal of visibilities is not used: photons of one input mode are identical, "
            "but for indistinguishability."
        )
