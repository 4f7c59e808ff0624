"""Exact Boson Sampling by Clifford and Clifford's Algorithm B.

Matrices are indexed ``matrix[output, input]``, and modes count from 0.

Example:
    >>> import gpuboson as gb
    >>> gb.sample(gb.haar_unitary(16, rng=1), 4, shots=100, rng=7).modes.shape
    (100, 4)
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._base.errors import BackendError, InputError
from ._version import __version__

if TYPE_CHECKING:
    from . import perceval as perceval
    from . import reference as reference
    from ._api.sampler import Sampler as Sampler
    from ._api.sampler import sample as sample
    from ._files.load_samples import load_samples as load_samples
    from ._files.matrix import load_matrix as load_matrix
    from ._laws.distribution import distribution as distribution
    from ._laws.moments import collision_bound as collision_bound
    from ._laws.moments import correlations as correlations
    from ._laws.moments import mean_occupations as mean_occupations
    from ._laws.permanents import permanent as permanent
    from ._laws.permanents import permanent_minors as permanent_minors
    from ._laws.probability import marginal_probability as marginal_probability
    from ._laws.probability import probability as probability
    from ._model.haar import haar_unitary as haar_unitary
    from ._model.settings import Detectors as Detectors
    from ._model.settings import Noise as Noise
    from ._model.settings import PostSelect as PostSelect
    from ._model.settings import Scattershot as Scattershot
    from ._runs.collect import RunStatus as RunStatus
    from ._runs.collect import collect as collect
    from ._runs.collect import status as status
    from ._runs.run import run as run
    from ._samples import Samples as Samples
    from ._sampling.estimate import Estimate as Estimate
    from ._sampling.estimate import estimate as estimate
    from ._validation.report import Report as Report
    from ._validation.validate import validate as validate

# Each module is imported when one of its names is first used, so that importing is quick.
_MODULES = {
    "_sampling.estimate": ["Estimate", "estimate"],
    "_files.load_samples": ["load_samples"],
    "_files.matrix": ["load_matrix"],
    "_model.haar": ["haar_unitary"],
    "_laws.distribution": ["distribution"],
    "_laws.moments": ["collision_bound", "correlations", "mean_occupations"],
    "_laws.probability": ["marginal_probability", "probability"],
    "_model.settings": ["Detectors", "Noise", "PostSelect", "Scattershot"],
    "_laws.permanents": ["permanent", "permanent_minors"],
    "_runs.collect": ["RunStatus", "collect", "status"],
    "_runs.run": ["run"],
    "_api.sampler": ["Sampler", "sample"],
    "_samples": ["Samples"],
    "_validation.report": ["Report"],
    "_validation.validate": ["validate"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
_SUBMODULES = "perceval", "reference"

__all__ = ["BackendError", "InputError", "__version__"]
__all__ += _HOMES

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _SUBMODULES:
            return importlib.import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = globals()[name] = getattr(
            importlib.import_module(f"{__name__}.{_HOMES[name]}"), name
        )
        return value

    def __dir__() -> list[str]:
        return sorted([*__all__, "reference"])
