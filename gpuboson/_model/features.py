"""Which features a job's settings use, and which format version can store them.

A *feature* is a field of the settings that differs from its neutral value, and has that field's
name. So a new field of `Noise`, `Detectors`, `PostSelect` or `Scattershot` is a feature with no
further code.

Each fast path, exact formula and validation test lists the features that it handles, in a
`feature_set` beside its code. A job with any other feature takes another path, or is refused by
`check_supported`. Never build such a set from all the fields, nor from the features that a path
lacks: the path would then accept a new feature and ignore it.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

from .._base.errors import InputError
from .._base.versions import FIRST_VERSION

Features: TypeAlias = frozenset[str]


def declare(*, version: int, is_neutral: Callable[[Any], bool] | None = None) -> dict[str, Any]:
    """Returns the metadata of a dataclass field of the settings.

    Args:
        version: the first version of stored settings that can hold the field. A new field takes a
            higher one than any released, so that an older gpuboson refuses the files that use it.
        is_neutral: tells whether a value other than the default is also no feature. Without it,
            the only such value is a tuple that repeats the default for each mode.
    """
    return {"version": version, "is_neutral": is_neutral}


def never_a_feature(_value: Any) -> bool:
    """The `is_neutral` of a field that every path may ignore, or that another feature covers."""
    return True


def feature_set(*lines: str) -> Features:
    """Returns the features that these lines name, separated by spaces."""
    return frozenset(" ".join(lines).split())


def features_of(part: Any) -> Features:
    """Returns the names of the fields of a settings dataclass that are not neutral."""
    cls: type = type(part)
    names = []
    for name, default, is_neutral in _neutral_values(cls):
        value = getattr(part, name)
        if value == default or (
            isinstance(value, tuple) and value.count(default) == len(value) > 0
        ):
            continue
        if not (is_neutral and is_neutral(value)):
            names.append(name)
    return frozenset(names)


@functools.cache
def _neutral_values(cls: Any) -> tuple[tuple[str, Any, Callable[[Any], bool] | None], ...]:
    """Returns the name, the default and the `is_neutral` of each field of a settings class."""
    return tuple(
        (field.name, field.default, field.metadata.get("is_neutral"))
        for field in dataclasses.fields(cls)
    )


def unsupported_names(features: Features, supported: Features) -> str:
    """Returns the `features` that are not `supported`, for a message. It is empty if all are."""
    return " and ".join(sorted(features - supported))


def check_supported(features: Features, supported: Features, what: str, remedy: str = "") -> None:
    """Refuses any of the `features` that is not `supported`.

    Args:
        features: those of the job.
        supported: those that the caller handles.
        what: the subject of the message, which names the public function if it can.
        remedy: what the user can do, other than give the feature up.
    """
    if features <= supported:
        return
    names = unsupported_names(features, supported)
    remedies = f"leave {names} at the default"
    if "superposition" in features - supported:
        names, remedies = "a Superposition", "give one Fock state as input_state"
    remedies += f", or {remedy}" if remedy else ""
    raise InputError(f"{what} does not support {names}; {remedies}.")


def stored_versions(part: Any) -> dict[str, int]:
    """Returns the version of each field of `part` that files must store.

    The fields of the first version are always stored. A later field is stored only if it differs
    from its default, so that older versions of gpuboson can still read the other files.
    """
    cls: type = type(part)
    return {
        name: version
        for name, version, default in _declared_versions(cls)
        if version == FIRST_VERSION or getattr(part, name) != default
    }


@functools.cache
def _declared_versions(cls: Any) -> tuple[tuple[str, int, Any], ...]:
    """Returns the name, the version and the default of each field of a settings class."""
    fields = dataclasses.fields(cls)
    for field in fields:
        if "version" not in field.metadata:
            raise TypeError(
                f"{cls.__name__}.{field.name} has no format version, so it cannot be stored; "
                "keep your own data outside the settings or, within gpuboson, give the field "
                "metadata=declare(version=...)."
            )
    return tuple((field.name, field.metadata["version"], field.default) for field in fields)
