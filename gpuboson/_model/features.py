"""How the fields of `Noise`, `Detectors`, `PostSelect` and `Scattershot` are declared."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

FIRST_VERSION = 1  # of stored settings: that of gpuboson 0.1.0


def declare(*, version: int) -> dict[str, Any]:
    """Returns the metadata of a dataclass field of the settings.

    Args:
        version: the first version of stored settings that can hold the field. A new field takes a
            higher one than any released, so that an older gpuboson refuses the files that use it.
    """
    return {"version": version}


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
                "give it metadata=declare(version=...)."
            )
    return tuple((field.name, field.metadata["version"], field.default) for field in fields)
