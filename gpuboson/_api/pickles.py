"""The state of a pickled object: named fields, a format version, and the user's attributes.

Each class writes its fields out under fixed names, and reads them back by those names. The names
belong to the stored format, so they stay when an attribute is renamed.
"""

from collections.abc import Container
from typing import Any

from .._base.versions import check_readable

State = dict[str, Any]


def state_of(instance: object, ours: Container[str], version: int, fields: State) -> State:
    """Returns the state to pickle.

    Args:
        instance: the object.
        ours: the names of its attributes that gpuboson sets. They are left out. All others were
            set by the user, by a subclass or by Perceval, and are stored as they are.
        version: the format version that `fields` need.
        fields: plain data by their stored names, from which our attributes can be rebuilt.
    """
    others = {name: value for name, value in vars(instance).items() if name not in ours}
    return {**others, "format_version": version, **fields}


def restore_others(instance: object, state: State, fields: Container[str]) -> None:
    """Gives `instance` all the attributes in `state` except our `fields` and the version."""
    names = [name for name in state if name not in fields and name != "format_version"]
    vars(instance).update({name: state[name] for name in names})


def check_version(kind: str, state: State, newest: int) -> None:
    """Refuses the state of a pickled `kind` if its format version is later than `newest`."""
    check_readable(f"this pickled {kind}", state["format_version"], newest)
