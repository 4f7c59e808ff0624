"""Exact Boson Sampling by Clifford and Clifford's Algorithm B.

Matrices are indexed ``matrix[output, input]``, and modes count from 0.

Example:
    >>> import gpuboson as gb
    >>> gb.sample(gb.haar_unitary(16, rng=1), 4, shots=100, rng=7).modes.shape
    (100, 4)
"""

from ._errors import BackendError, InputError
from ._files.load_samples import load_samples
from ._files.matrix import load_matrix
from ._haar import haar_unitary
from ._model.settings import Detectors, Noise, PostSelect, Scattershot
from ._permanents import permanent, permanent_minors
from ._sampler import Sampler, sample
from ._samples import Samples
from ._version import __version__

__all__ = [
    "BackendError",
    "Detectors",
    "InputError",
    "Noise",
    "PostSelect",
    "Sampler",
    "Samples",
    "Scattershot",
    "__version__",
    "haar_unitary",
    "load_matrix",
    "load_samples",
    "permanent",
    "permanent_minors",
    "sample",
]
