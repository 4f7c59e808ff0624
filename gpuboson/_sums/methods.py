"""Which summation methods an engine has. Only the plans and the engines look inside."""

from typing import NamedTuple


class Methods(NamedTuple):
    """The methods that an engine has besides Glynn's formula, which every engine has.

    Attributes:
        can_sweep: whether it has the sweep, and the table of sub-permanents for any small matrix.
    """

    can_sweep: bool


HOST_METHODS = Methods(can_sweep=True)  # those of the NumPy engine and of the vector engine
GPU_METHODS = Methods(can_sweep=False)
