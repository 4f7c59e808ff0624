"""Selects among the members of a file (its arrays, sheets or JSON values) by the caller's key."""

from __future__ import annotations

from typing import NoReturn

from .._base.errors import InputError
from .decode.table import Members, joined_path

_MOST_LISTED = 20


def check_key(key: object, example: str) -> None:
    """Refuses a `key` that is neither text nor None."""
    if not isinstance(key, str | None):
        raise InputError(
            f"key must be the name of an array, but is {key!r}; give one such as {example!r}."
        )


def expanded_for_key(members: Members, key: str | None) -> Members:
    """Returns the members, with each JSON list or dictionary that `key` points into expanded.

    Such a member is replaced by the members within it, so that the key can select one of them.
    """
    if key is None or key in members:
        return members
    path = key.strip("/").replace(".", "/")
    for name, member in members.items():
        if member.parts and (not name or path.startswith(f"{name.replace('.', '/')}/")):
            parts = {joined_path(name, inner): part for inner, part in member.parts().items()}
            if any(part.shape for part in parts.values()):
                others = {inner: other for inner, other in members.items() if inner != name}
                return expanded_for_key(others | parts, key) if name not in parts else members
    return members


def under_key(members: Members, key: str, flag: str) -> Members:
    """Returns the member named `key`, or those within a group, struct or list of that name.

    `flag` is the key's name on the command line.
    """
    if list(members) == [""]:
        raise InputError(f"it has no named arrays, so key={key!r} ({flag}) must be left out.")
    path = key.strip("/")
    # MATLAB writes a field as chip.U, and Octave's HDF5 keeps the variable U in U/value.
    for name in key, path, path.replace(".", "/"), path.removesuffix("/value"):
        if name in members:
            return {name: members[name]}
        within = {
            inner: member for inner, member in members.items() if inner.startswith(f"{name}/")
        }
        if within:
            return within
    refuse_to_choose(members, flag, f"it has nothing named {key!r}, but")


def refuse_to_choose(members: Members, flag: str, opening: str = "it") -> NoReturn:
    """Raises the error that lists the members which could be read."""
    arrays = [name for name, member in members.items() if member.shape and 0 not in member.shape]
    shown = [f"{name[:200]!r} {members[name].shape}" for name in arrays[:_MOST_LISTED]]
    if not shown:
        raise InputError(f"{opening} holds no plain numeric array; save one.")
    raise InputError(
        f"{opening} holds {', '.join(shown)}; name the one to read with key= ({flag})."
    )


def last_name(path: str) -> str:
    """Returns a member's name without its groups."""
    return path.rpartition("/")[2]


def group_of(path: str) -> str:
    """Returns the group or struct that a member is in."""
    return path.rpartition("/")[0]
