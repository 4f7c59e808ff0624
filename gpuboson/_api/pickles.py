"""The format version that each of our pickled objects carries."""

from typing import Any

from .._base.errors import InputError


def check_version(kind: str, state: dict[str, Any], newest: int) -> dict[str, Any]:
    """Returns a pickle's state without its format version, or refuses a version past `newest`."""
    state = dict(state)
    version = state.pop("format_version")
    if version > newest:
        raise InputError(
            f"this pickled {kind} has format version {version}, and this gpuboson reads up to "
            f"{newest}; upgrade gpuboson."
        )
    return state
