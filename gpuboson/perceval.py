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

from ._api.pickles import check_version
from ._base.errors import InputError
from ._base.limits import check_photons, check_shots
from ._base.stream import as_seed
from ._base.types import Ints, Rng
from ._engines.selector import Devices, EngineSelector
from ._model.experiment import check_matrix, scaled_for_bunching
from ._model.occupations import occupations_of
from ._model.transfer import nearest_isometry
from ._sampling.algorithm_b import plain_shots
from ._sampling.counter import ShotCounter
from ._sampling.interferometer import Interferometer
from ._sums.plan import check_shot

try:
    from exqalibur import BSSamples, FockState
    from perceval import BasicState
    from perceval.backends import ASamplingBackend
except ImportError as error:
    raise ImportError(
        'gpuboson.perceval needs Perceval; run `pip install ".[perceval]"` in the gpuboson source '
        "folder."
    ) from error

__all__ = ["Backend"]

_UNSCALED_PHOTONS = 100  # 100! is far inside a double, however they are bunched
_BLOCK_CELLS = 2**18
_PICKLE_VERSION = 1
_INTERFEROMETERS = "_unscaled", "_interferometer"


# Not a Clifford2017Backend: a Processor would go straight to that one's C++, and never call us.
class Backend(ASamplingBackend):  # type: ignore[misc]
    """Give this to a ``Processor`` in place of "CliffordClifford2017".

    Perceval applies its own noise model, heralds and detectors. It asks for a few shots of each
    of many inputs, so a new input costs no set-up here, and one stream of shots runs through all.
    A copy, or a pickled one, continues that stream from where this one stands.

    Args:
        rng: as for `gpuboson.Sampler`. None takes a seed from NumPy's global generator, so that
            ``perceval.random_seed`` fixes the shots, as it does for Perceval's own backends.
        backend, precision, threads, devices: as for `gpuboson.Sampler`.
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
        self._seed = None if rng is None else as_seed(rng)
        self._counter = ShotCounter()

    def __getstate__(self) -> dict[str, Any]:
        """Returns Perceval's own attributes, and ours as plain data without any engine."""
        state: dict[str, Any] = {
            **vars(self),
            "format_version": _PICKLE_VERSION,
            "_selector": self._selector.keywords(),
            "_counter": self.shots_made,
        }
        for name in state.keys() & _INTERFEROMETERS:
            state[name] = state[name].matrix
        if self._input_state is not None:  # Perceval's states cannot be pickled
            state["_input_state"] = str(self._input_state)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(check_version("Backend", state, _PICKLE_VERSION))
        self._selector = EngineSelector(**state["_selector"])
        self._counter = ShotCounter(state["_counter"])
        for name in state.keys() & _INTERFEROMETERS:
            setattr(self, name, Interferometer(state[name]))
        if state["_input_state"] is not None:
            self._input_state = BasicState(state["_input_state"])

    @property
    def name(self) -> str:
        return "gpuboson"

    @property
    def shots_made(self) -> int:
        """How many shots gpuboson has drawn for Perceval."""
        return self._counter.next_shot

    @shots_made.setter
    def shots_made(self, count: int) -> None:
        self._counter = ShotCounter(count)

    def set_circuit(self, circuit: Any) -> None:
        super().set_circuit(circuit)
        matrix = nearest_isometry(check_matrix(np.asarray(self._umat)), lossy_hint=False)
        self._unscaled = Interferometer(matrix)  # serves every input but the most bunched

    def set_input_state(self, input_state: Any) -> None:
        super().set_input_state(input_state)
        n, m = input_state.n, input_state.m
        check_photons(n)
        check_shot(self._unscaled.outline, n)
        self._columns = np.array([input_state.photon2mode(i) for i in range(n)], np.int32)
        self._interferometer = self._unscaled
        if n > _UNSCALED_PHOTONS:
            counts = np.bincount(self._columns, minlength=m).astype(np.int32)
            self._interferometer = Interferometer(
                scaled_for_bunching(self._unscaled.matrix, counts)
            )

    def sample(self) -> Any:
        return self.samples(1)[0]

    def samples(self, count: int) -> Any:
        if self._input_state is None:
            raise InputError(
                "the backend has no input; call set_circuit and set_input_state first."
            )
        count = check_shots(count)
        mode_count = self._unscaled.outline.modes
        size = _BLOCK_CELLS // mode_count
        result = BSSamples()
        for done in range(0, count, size):
            modes = self._draw(min(size, count - done))
            for occupations in occupations_of(modes, mode_count).tolist():
                result.append(FockState(occupations))
        return result

    def _draw(self, count: int) -> Ints:
        """Returns the sorted modes of the next `count` shots."""
        with self._counter.take(count) as shots:
            seed = self._seed
            if seed is None:  # each call starts a stream of its own
                seed = int(np.random.randint(2**63, dtype=np.uint64))  # noqa: NPY002
                shots = range(count)
            work = count * self._interferometer.plan(len(self._columns)).work
            engine = self._selector.select(work)
            return plain_shots(self._interferometer, engine, self._columns, seed, shots)[0]
