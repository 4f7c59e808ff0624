"""A sampling backend for Perceval. It needs the extra ``perceval``.

Example:
    >>> import perceval as pcvl, gpuboson as gb
    >>> processor = pcvl.Processor(gb.perceval.Backend(), pcvl.BS())
    >>> processor.with_input(pcvl.BasicState([1, 1]))
    >>> pcvl.BasicState([1, 1]) in processor.samples(100)["results"]
    False
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ._api.sampler import check_shots
from ._base import limits
from ._base.errors import InputError
from ._base.progress import no_progress
from ._base.stream import Draws, Stream, as_seed
from ._base.types import Ints, Rng
from ._engines.selector import Devices, EngineSelector
from ._model.experiment import check_matrix, scaled_for_bunching
from ._model.transfer import nearest_isometry
from ._samples import occupations_of
from ._sampling.interference import Interference

try:
    from exqalibur import BSSamples, FockState
    from perceval.backends import ASamplingBackend
except ImportError as error:
    raise ImportError(
        'gpuboson.perceval needs Perceval; run `pip install ".[perceval]"` in the gpuboson source '
        "folder."
    ) from error

__all__ = ["Backend"]

_UNSCALED_PHOTONS = 100  # 100! is far inside a double, however they are bunched
_BLOCK_CELLS = 2**18


# Not a Clifford2017Backend: a Processor would go straight to that one's C++, and never call us.
class Backend(ASamplingBackend):  # type: ignore[misc]
    """Give this to a ``Processor`` in place of "CliffordClifford2017".

    Perceval applies its own noise model, heralds and detectors. It asks for a few shots of each
    of many inputs, so a new input costs no set-up here, and one stream of shots runs through all.

    Args:
        rng: as for `gpuboson.Sampler`. None takes a seed from NumPy's global generator, so that
            ``perceval.random_seed`` fixes the shots, as it does for Perceval's own backends.
        backend, precision, threads, devices: as for `gpuboson.Sampler`.

    Attributes:
        shots_made: how many shots gpuboson has drawn for Perceval.
    """

    def __init__(
        self,
        *,
        rng: Rng = None,
        backend: str = "auto",
        precision: str = "double",
        threads: int | None = None,
        devices: Devices = None,
    ) -> None:
        super().__init__()
        self._selector = EngineSelector(backend, threads, devices, precision)
        self._stream = None if rng is None else Stream(as_seed(rng), self._selector.threads)
        self.shots_made = 0

    @property
    def name(self) -> str:
        return "gpuboson"

    def set_circuit(self, circuit: Any) -> None:
        super().set_circuit(circuit)
        self._matrix = nearest_isometry(check_matrix(np.asarray(self._umat)), lossy_hint=False)
        self._any_input = Interference(self._matrix)

    def set_input_state(self, input_state: Any) -> None:
        super().set_input_state(input_state)
        n, m = input_state.n, input_state.m
        limits.check_photons(n)
        limits.check_shot(n, m)
        self._columns = np.array([input_state.photon2mode(i) for i in range(n)], np.int32)
        self._interference = self._any_input
        if n > _UNSCALED_PHOTONS:
            counts = np.bincount(self._columns, minlength=m).astype(np.int32)
            self._interference = Interference(scaled_for_bunching(self._matrix, counts))

    def sample(self) -> Any:
        return self.samples(1)[0]

    def samples(self, count: int) -> Any:
        if self._input_state is None:
            raise InputError(
                "the backend has no input; call set_circuit and set_input_state first."
            )
        count, m, result = check_shots(count), len(self._matrix), BSSamples()
        size = _BLOCK_CELLS // m
        for done in range(0, count, size):
            for occupations in occupations_of(self._draw(min(size, count - done)), m).tolist():
                result.append(FockState(occupations))
        return result

    def _draw(self, count: int) -> Ints:
        stream, first = self._stream, self.shots_made
        if stream is None:
            seed = int(np.random.randint(2**63, dtype=np.uint64))  # noqa: NPY002
            stream, first = Stream(seed, self._selector.threads), 0
        draws = Draws(stream, np.arange(first, first + count, dtype=np.uint64))
        engine = self._selector.select(count * self._interference.stages.work(len(self._columns)))
        modes = self._interference.run(
            engine, np.tile(self._columns, (count, 1)), draws, no_progress
        )[0]
        self.shots_made += count
        return modes
