"""Exact Boson Sampling by Clifford and Clifford's Algorithm B.

Matrices are indexed ``matrix[output, input]``, and modes count from 0.

Examples:
    >>> import gpuboson as gb
    >>> gb.sample(gb.haar_unitary(16, rng=1), 4, shots=100, rng=7).modes.shape
    (100, 4)
"""

import lazy_loader as _lazy_loader

# __init__.pyi lists the public names. Each is imported on first use, so that importing is quick.
__getattr__, _, _names = _lazy_loader.attach_stub(__name__, __file__)

# `import *` and `help` load every name in these lists, and must work without the extras.
_MODULES = "circuits", "jax", "perceval", "reference", "sources", "torch"
__all__ = [name for name in _names if name not in _MODULES]


def __dir__() -> list[str]:
    return sorted([*__all__, "circuits", "reference", "sources"])
