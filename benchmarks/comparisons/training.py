"""One step of training in PyTorch, through gpuboson and through MerLin.

Both sides get single precision, which is MerLin's default and its fastest, and both are timed with
one of PyTorch's threads and with all. Set-up is not timed.
"""

import functools
from collections.abc import Callable

import numpy as np
import torch
from timing import Job
from torch import Tensor

import gpuboson as gb
from gpuboson._base.cores import usable_cores

# Returns the distributions, with the trained tensors (meshes x 2 x gates in all), and the outcomes.
Model = tuple[Callable[[], Tensor], list[Tensor], list[tuple[int, ...]]]


class Training:
    """A model whose loss is a weighted sum over the whole distribution.

    With a `batch`, each row of data sets a phase on each mode, between two `meshes`. With one mesh,
    it is added to the first outer phases, so that each row has a mesh of its own.
    """

    def __init__(self, photons: int, modes: int, batch: int = 0, meshes: int = 1) -> None:
        self.modes, self.meshes = modes, meshes
        self.name = f"A training step, {photons}/{modes}"
        if batch:
            place = "in the mesh" if meshes == 1 else "between two meshes"
            self.name = f"A layer, {photons}/{modes}, batch {batch}, data {place}"
        self.state = ([1] + [0] * (modes // photons - 1)) * photons + [0] * (modes % photons)
        self.uppers = [(d, i) for d in range(modes) for i in range(d % 2, modes - 1, 2)]
        rng = np.random.default_rng(1)
        self.start = torch.tensor(rng.uniform(0, 6, (meshes, 2, len(self.uppers)))).float()
        self.data = torch.tensor(rng.uniform(0, 3, (batch, min(modes, len(self.uppers))))).float()
        outcomes = gb.outcome_table(np.eye(modes), self.state).outcomes.tolist()
        self.weights = dict(zip(map(tuple, outcomes), rng.normal(size=len(outcomes)), strict=True))

    def checked_steps(self, theirs: dict[str, Model]) -> dict[str, Job]:
        """Returns the step of each model, having checked that all agree with ours."""
        steps, expected = {}, None
        for name, (forward, trained, outcomes) in {"ours": self._ours(), **theirs}.items():
            weights = torch.tensor([self.weights[outcome] for outcome in outcomes]).float()
            step = functools.partial(_step, forward, trained, weights)
            losses = step(usable_cores())
            found = losses.detach().ravel(), torch.cat([x.grad.ravel() for x in trained])
            expected = expected or found
            for one, other in zip(found, expected, strict=True):
                assert (one - other).abs().max() < 1e-3 * other.abs().max(), f"{name} disagrees"
            steps[name] = functools.partial(step, usable_cores())
            steps[f"{name}, one thread"] = functools.partial(step, 1)
        if not len(self.data):
            steps["ours, in NumPy"] = step = self._step_in_numpy()
            assert np.allclose(step(), expected[1], atol=1e-3 * expected[1].abs().max().item())
        return steps

    def merlins(self) -> dict[str, Model]:
        return {
            "`QuantumLayer`": self._layer(),
            "its SLOS graph, on a mesh in PyTorch": self._graph(),
        }

    def _unitary(self, mesh: Callable[[Tensor, Tensor], Tensor], angles: Tensor) -> Tensor:
        (theta, phi), *second = angles
        if second:
            return (mesh(*second[0]) * torch.exp(1j * self.data)[:, None]) @ mesh(theta, phi)
        if len(self.data):
            phi = phi + torch.nn.functional.pad(self.data, (0, len(phi) - self.data.shape[1]))
        return mesh(theta, phi)

    def _ours(self) -> Model:
        angles, mesh = (
            self.start.clone().requires_grad_(),
            functools.partial(gb.torch.mesh, self.modes),
        )

        def forward() -> Tensor:
            return gb.torch.outcome_table(self._unitary(mesh, angles), self.state).probabilities

        return forward, [angles], list(self.weights)

    def _step_in_numpy(self) -> Job:
        """Returns the step without PyTorch, which returns its gradient."""
        angles, weights = self.start[0].double().numpy(), np.array(list(self.weights.values()))

        def step() -> object:
            matrix, to_angles = gb.vjp(gb.circuits.mesh, self.modes, *angles)
            table, to_matrix = gb.vjp(gb.outcome_table, matrix, self.state)
            table.probabilities @ weights
            gradient = np.array(to_angles(to_matrix(weights)))
            angles[:] -= 1e-6 * gradient
            return gradient.ravel()

        return step

    def _graph(self) -> Model:
        """MerLin's bare kernel. Its own circuits go gate by gate; this mesh takes whole layers."""
        import merlin

        m, angles = self.modes, self.start.clone().requires_grad_()
        graph = merlin.build_slos_distribution_computegraph(
            m, sum(self.state), computation_space=merlin.ComputationSpace.FOCK
        )
        places = torch.tensor([d * m + i + lower for lower in (0, 1) for d, i in self.uppers])
        partners = torch.arange(m).repeat(m, 1)
        for d, i in self.uppers:
            partners[d, i], partners[d, i + 1] = i + 1, i

        def mesh(theta: Tensor, phi: Tensor) -> Tensor:
            inner, outer = torch.broadcast_tensors(torch.exp(1j * theta), torch.exp(1j * phi))
            bar, cross = (inner - 1) / 2, 0.5j * (inner + 1)
            ones = torch.ones(*inner.shape[:-1], m * m, dtype=inner.dtype)
            stays = ones.index_copy(-1, places, torch.cat([bar * outer, -bar], -1))
            comes = (0 * ones).index_copy(-1, places, torch.cat([cross, cross * outer], -1))
            matrix = torch.eye(m, dtype=inner.dtype)
            layers = (x[..., None].split(m, -2) for x in (stays, comes))
            for partner, own, other in zip(partners, *layers, strict=True):
                matrix = own * matrix + other * matrix.index_select(-2, partner)
            return matrix

        def forward() -> Tensor:
            return graph.compute_probs(self._unitary(mesh, angles), self.state)[1]

        return forward, [angles], list(map(tuple, graph.final_keys))

    def _layer(self) -> Model:
        import merlin
        import perceval as pcvl

        circuit, inputs = pcvl.Circuit(self.modes), self.data.shape[1] * bool(len(self.data))
        for mesh in range(self.meshes):
            for mode in range(self.modes * mesh):
                circuit.add(mode, pcvl.PS(pcvl.P(f"x{mode}")))
            for gate, (_, i) in enumerate(self.uppers):
                if self.meshes == 1 and gate < inputs:
                    circuit.add(i, pcvl.PS(pcvl.P(f"x{gate}")))
                for kind in "phi", "theta":
                    circuit.add(i, pcvl.PS(pcvl.P(f"{kind}{mesh}_{gate}"))).add(i, pcvl.BS())
        layer = merlin.QuantumLayer(
            inputs,
            circuit=circuit,
            input_state=self.state,
            trainable_parameters=[
                f"{kind}{n}_" for n in range(self.meshes) for kind in ("theta", "phi")
            ],
            input_parameters=["x"] if inputs else [],
            measurement_strategy=merlin.MeasurementStrategy.probs(merlin.ComputationSpace.FOCK),
        )
        trained = list(layer.parameters())
        for tensor, start in zip(trained, self.start.flatten(0, 1), strict=True):
            tensor.data = start.clone()
        forward = functools.partial(layer, self.data) if inputs else layer
        return forward, trained, list(map(tuple, layer.output_keys))


def _step(
    forward: Callable[[], Tensor], trained: list[Tensor], weights: Tensor, threads: int
) -> Tensor:
    """Takes a tiny step of gradient descent, and returns each row's loss."""
    torch.set_num_threads(threads)
    for tensor in trained:
        tensor.grad = None
    losses = forward() @ weights
    losses.sum().backward()
    with torch.no_grad():
        for tensor in trained:
            tensor -= 1e-6 * tensor.grad
    return losses
