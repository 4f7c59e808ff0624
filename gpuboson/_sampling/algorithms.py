"""The table of sampling algorithms, by the names that a job's settings store."""

from typing import Any

from .._base.errors import InputError
from .algorithm import Algorithm
from .algorithm_a import AlgorithmA
from .algorithm_b import AlgorithmB
from .progressive import Progressive

ALGORITHMS: dict[str, type[Algorithm[Any]]] = {
    "a": AlgorithmA,
    "b": AlgorithmB,
    "progressive": Progressive,
}


def algorithm_named(name: str) -> type[Algorithm[Any]]:
    """Returns the algorithm of this name. An unknown name comes from a later version's job."""
    if name not in ALGORITHMS:
        raise InputError(
            f"the job uses the algorithm {name!r}, but this gpuboson has only "
            f"{', '.join(map(repr, ALGORITHMS))}; upgrade gpuboson."
        )
    return ALGORITHMS[name]
