"""Sampling for Perceval's programs. It needs the extra ``perceval``.

`sample` runs a whole experiment in gpuboson. `Backend` only draws shots for a ``Processor``.
Importing this module registers that backend with Perceval as "gpuboson".

Examples:
    >>> import perceval as pcvl, gpuboson as gb
    >>> experiment = pcvl.Experiment(pcvl.BS())
    >>> experiment.with_input(pcvl.BasicState([1, 1]))
    >>> pcvl.BasicState([1, 1]) in gb.perceval.sample(experiment, 100)["results"]
    False
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ._api.pickles import State, check_version, restore_others, state_of
from ._base.errors import InputError
from ._base.limits import check_photons, check_shots
from ._base.stream import as_seed
from ._base.types import Ints, Rng
from ._engines.batch_data import ConsecutiveShots
from ._engines.selector import Devices, EngineSelector
from ._engines.trial_plans import StagePlans
from ._model.arguments import check_matrix
from ._model.transfer import check_isometric
from ._sampling.algorithm_b import AlgorithmB
from ._sampling.counter import ShotCounter
from ._sampling.interferometer import Interferometer
from ._sampling.notices import Notices
from ._sums.plan import check_shot
from ._sums.shot_planner import may_be_swept
from ._sums.supply import PhotonSupply

try:
    from exqalibur import BSSamples
    from perceval import BasicState
    from perceval.backends import BACKEND_LIST, ASamplingBackend

    from ._api import from_perceval, to_perceval
except ImportError as error:
    raise ImportError(
        'gpuboson.perceval needs Perceval; run `pip install ".[perceval]"` in the gpuboson source '
        "folder."
    ) from error

__all__ = ["Backend", "sample"]

_OCCUPATIONS_PER_CALL = 2**18  # shots times modes that are drawn and converted at once
_PICKLE_VERSION = 1
# The attributes that gpuboson sets. A pickle stores Perceval's own as they are.
_ATTRIBUTES = (
    "_selector",
    "_seed",
    "_counter",
    "_unscaled",
    "_interferometer",
    "_columns",
    "_notices",
)
_PICKLED_FIELDS = "_selector", "_seed", "_counter", "_unscaled", "_columns"  # fixed by the format
_NO_PHOTONS = PhotonSupply(np.zeros(0, np.int32), 0)


def sample(
    processor_or_experiment: Any,
    shots: int,
    *,
    rng: Rng = None,
    algorithm: str | None = None,
    backend: str = "auto",
    precision: str = "double",
    threads: int | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Samples a Perceval ``Processor`` or ``Experiment`` as one job, ignoring its own backend.

    It takes the circuit with any loss channels, the input, which may be superposed, the noise
    model, the heralds, the post-selection, the detectors and the photon filter. The argument is not
    changed.

    With no photon filter set, Perceval's default for the argument applies. A ``Processor`` keeps
    any number of photons. An ``Experiment`` keeps only shots with all its photons, as a
    ``Computer`` does, and with noisy sources or a superposition it needs a filter.

    Args:
        processor_or_experiment: what to sample. For an ``Experiment`` with the noise and settings
            of a ``SimulatedComputer``, give their ``ExecutionFactory``.
        shots: how many to keep.
        rng: the seed: an int, a ``SeedSequence`` or a ``Generator``. None takes one from NumPy's
            global generator, so that ``perceval.random_seed`` fixes the shots.
        algorithm: "b", "progressive", "fastest" or None, as for `gpuboson.sample`.
        backend: the engine: "auto", "cuda", "cpu" (vector C++) or "numpy".
        precision: "double", or "mixed" for the same shots with most products in float32.
        threads: the most threads to use. By default, the cores that this process may use.
        devices: the numbers of the GPUs to use. By default, all that are visible.
        progress: whether to show a bar, on a terminal or in a notebook.

    Returns:
        A dict like that of ``Processor.samples``. "results" has the states without their herald
        modes, and "global_perf" is the fraction of trials that were kept.

    Raises:
        InputError: a part cannot be translated, or no shot can be kept. The message names the part.
    """
    shots = check_shots(shots)
    selector = EngineSelector(backend, threads, devices, precision)
    seed = _global_seed() if rng is None else as_seed(rng)
    translated = from_perceval.translate(processor_or_experiment, seed)
    return to_perceval.run(translated, shots, seed, algorithm, selector, progress)


def _global_seed() -> int:
    return int(np.random.randint(2**63, dtype=np.uint64))  # noqa: NPY002


# This must not inherit from Clifford2017Backend: a Processor would then call that class's C++ code
# directly, and bypass these methods.
class Backend(ASamplingBackend):  # type: ignore[misc]
    """Give this to a ``Processor`` in place of "CliffordClifford2017".

    Perceval applies its own noise model, heralds and detectors. It asks for a few shots of each
    of many inputs, so a new input costs little set-up here, and one stream of shots serves all.
    A copy or a pickle continues from the same position in that stream.

    If the input is a superposition, a ``Processor`` silently passes on only one of its terms, so
    the shots are wrong. `sample` translates such an input, and is faster with noise or heralds.

    Args:
        rng: the seed: an int, a ``SeedSequence`` or a ``Generator``. None takes one from NumPy's
            global generator, so that ``perceval.random_seed`` fixes the shots.
        backend: the engine: "auto", "cuda", "cpu" (vector C++) or "numpy".
        precision: "double", or "mixed" for the same shots with most products in float32.
        threads: the most threads to use. By default, the cores that this process may use.
        devices: the numbers of the GPUs to use. By default, all that are visible.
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
        self._notices = Notices(self._selector, by_default=False)

    def __getstate__(self) -> State:
        """Returns Perceval's own attributes, and gpuboson's as plain data without any engine.

        The interferometer and the columns are left out. The matrix and the input restore them.
        """
        fields: State = {
            "_selector": self._selector.keywords(),
            "_seed": self._seed,
            "_counter": self.shots_made,
        }
        if hasattr(self, "_unscaled"):
            fields["_unscaled"] = self._unscaled.matrix
        if self._input_state is not None:  # Perceval's states cannot be pickled
            fields["_input_state"] = str(self._input_state)
        return state_of(self, _ATTRIBUTES, _PICKLE_VERSION, fields)

    def __setstate__(self, state: State) -> None:
        check_version("Backend", state, _PICKLE_VERSION)
        restore_others(self, state, _PICKLED_FIELDS)
        self._selector = EngineSelector(**state["_selector"])
        self._seed = state["_seed"]
        self._counter = ShotCounter(state["_counter"])
        self._notices = Notices(self._selector, by_default=False)
        if "_unscaled" in state:
            self._unscaled = Interferometer(state["_unscaled"], _NO_PHOTONS)
        if state["_input_state"] is not None:
            self._input_state = BasicState(state["_input_state"])
            self._set_up_input(self._input_state)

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
        """Takes the circuit to sample.

        Args:
            circuit: a Perceval circuit without loss.
        """
        super().set_circuit(circuit)
        matrix = check_isometric(check_matrix(np.asarray(self._umat)), lossy_hint=False)
        # With no photons given, no column is scaled. It serves every input that is not swept.
        self._unscaled = Interferometer(matrix, _NO_PHOTONS)

    def set_input_state(self, input_state: Any) -> None:
        """Takes the photons that enter the circuit.

        Args:
            input_state: a Fock state, without labels or polarisation.
        """
        from_perceval.check_state(input_state)
        super().set_input_state(input_state)
        self._set_up_input(input_state)

    def _set_up_input(self, input_state: Any) -> None:
        """Sets the interferometer and the photons' columns for an input, or refuses the input."""
        n = input_state.n
        check_photons(n)
        columns = np.array([input_state.photon2mode(i) for i in range(n)], np.int32)
        if not may_be_swept(self._unscaled.matrix, columns):
            check_shot(self._unscaled.planner.outline, n)
            self._interferometer, self._columns = self._unscaled, columns
            return
        occupied, indices, counts = np.unique(columns, return_inverse=True, return_counts=True)
        occupations = counts.astype(np.int32)
        supply = PhotonSupply(occupations, n)
        interferometer = Interferometer(self._unscaled.matrix[:, occupied], supply)
        AlgorithmB.make_plan(interferometer, self._selector.methods)  # checks the limits
        self._interferometer, self._columns = interferometer, indices.astype(np.int32)

    def sample(self) -> Any:
        """Returns the next shot, as a Fock state."""
        return self.samples(1)[0]

    def samples(self, count: int) -> Any:
        """Returns the next shots, as ``BSSamples``.

        Args:
            count: the number of shots.
        """
        if self._input_state is None:
            raise InputError(
                "the backend has no input; call set_circuit and set_input_state first."
            )
        count = check_shots(count)
        mode_count = len(self._unscaled.matrix)
        size = _OCCUPATIONS_PER_CALL // mode_count
        result = BSSamples()
        for done in range(0, count, size):
            modes = self._draw(min(size, count - done), count - done)
            result.extend(to_perceval.fock_states(modes, mode_count))
        return result

    def _draw(self, count: int, left: int) -> Ints:
        """Returns the sorted modes of the next `count` shots, of the `left` that are wanted."""
        with self._counter.take(count) as shots:
            seed = self._seed
            if seed is None:  # each call starts a stream of its own
                seed = _global_seed()
                shots = range(count)
            algorithm = self._bind(count)
            self._notices.before_trials(algorithm.engine, algorithm.plan, left)
            return algorithm.sample_fixed_input(self._columns, ConsecutiveShots(seed, shots)).modes

    def _bind(self, shots: int) -> AlgorithmB:
        """Returns Algorithm B for the current input, on the best engine for this many shots."""
        planner, photons = self._interferometer.planner, len(self._columns)
        engine, plan = self._selector.bind(
            lambda methods: StagePlans(planner, methods, photons), times=shots
        )
        return AlgorithmB(self._interferometer, engine, plan)


BACKEND_LIST["gpuboson"] = Backend
