"""Measures and plots what the paper claims, and our time against Perceval's and Piquasso's.

It writes paper.png and peers.png, by default into docs/.
"""

import functools
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from comparisons.case import first_inputs
from comparisons.ideal_shots import PEERS
from matplotlib.figure import Figure
from timing import Job, arguments, machine, seconds

import gpuboson as gb

COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7"  # Okabe and Ito's


def best_seconds(job: Job) -> float:
    """Returns the shortest time of a few runs. A long job runs only once."""
    first = seconds(job)
    return min([first] + [seconds(job) for _ in range(4 if first < 0.3 else 0)])


def shot_seconds(n: int, m: int, **keywords: Any) -> float:
    sampler = gb.Sampler(gb.haar_unitary(m, columns=n, rng=1), rng=1, backend="cpu", **keywords)
    # A mean, since the best of several would pick out the shots with most collisions.
    shots = max(3 if m > n else 20, int(min(1e9 / sampler._job.host_plan.work, 50_000)))
    return seconds(lambda: sampler.sample(shots)) / shots


def line(axes: Any, x: Any, y: Any, label: str, index: int = 0) -> None:
    axes.plot(x, y, marker="os^d"[index], markersize=4, color=COLOURS[index], label=label)
    print(f"{label}: " + ", ".join(f"{a}: {b:.3g}" for a, b in zip(x, y, strict=True)), flush=True)


def prediction(axes: Any, x: Any, y: Any, through: float | None, label: str) -> None:
    """Draws what the paper predicts. If `through` is given, the curve is scaled to end there."""
    y = np.array(y, float) * np.ones(len(x))
    axes.plot(x, y * (through / y[-1] if through else 1), "k--", linewidth=1, label=label)


def against_photons(axes: Any, tiny: bool) -> None:
    n = np.arange(4, 7) if tiny else np.arange(10, 29, 2)
    times = [shot_seconds(k, k * k) for k in n]
    line(axes, n, times, "m = n\u00b2")
    line(axes, n, [shot_seconds(k, k) for k in n], "m = n", 1)
    prediction(axes, n, n * 2.0**n, times[-1], "n 2\u207f")
    axes.set(
        title="Time against photons", xlabel="photons, n", ylabel="seconds a shot", yscale="log"
    )


def against_modes(axes: Any, tiny: bool) -> None:
    m = np.array([20, 40] if tiny else [30, 100, 300, 1000, 3000, 10_000, 30_000])
    for index, n in enumerate((6, 12)):
        line(axes, m, times := [shot_seconds(n, modes) for modes in m], f"n = {n}", index)
    prediction(axes, m, m, times[-1], "m n\u00b2")
    axes.set(
        title="Time against modes",
        xlabel="modes, m",
        ylabel="seconds a shot",
        xscale="log",
        yscale="log",
    )


def sum_seconds(function: Any, rows: int, n: int) -> float:
    return best_seconds(
        functools.partial(function, gb.haar_unitary(2 * n, rng=1)[:rows, :n], backend="cpu")
    )


def in_permanents(axes: Any, tiny: bool) -> None:
    n = [5, 6] if tiny else range(22, 29)
    line(
        axes,
        n,
        [shot_seconds(k, 20 * k * k) / sum_seconds(gb.permanent, k, k) for k in n],
        "one shot, m = 20 n\u00b2",
    )
    prediction(axes, n, 2, None, "the paper's two")
    axes.set(
        title="A shot's cost in permanents",
        xlabel="photons, n",
        ylabel="shot over permanent",
        ylim=(0, 3),
    )


def minors_cost(axes: Any, tiny: bool) -> None:
    n = [5, 6] if tiny else range(22, 29)
    ratios = [
        sum_seconds(gb.permanent_minors, k - 1, k) / sum_seconds(gb.permanent, k, k) for k in n
    ]
    line(axes, n, ratios, "all k minors")
    prediction(axes, n, 1.25, None, "25% more")
    axes.set(title="Lemma 2", xlabel="k", ylabel="minors over one permanent", ylim=(0, 2.5))


def a_against_b(axes: Any, tiny: bool) -> None:
    n = np.arange(2, 4) if tiny else np.arange(4, 15, 2)
    jobs = [
        functools.partial(gb.reference.sample_algorithm_a, gb.haar_unitary(30, rng=1), k, rng=1)
        for k in n
    ]
    line(axes, n, times := [best_seconds(job) for job in jobs], "Algorithm A", 1)
    line(axes, n, [shot_seconds(k, 30) for k in n], "Algorithm B")
    prediction(axes, n, n * 3.0**n, times[-1], "n 3\u207f")
    axes.set(
        title="A against B, in 30 modes", xlabel="photons, n", ylabel="seconds a shot", yscale="log"
    )


def collisions(axes: Any, tiny: bool) -> None:
    n, m = 8, np.array([60, 120] if tiny else [30, 60, 120, 250, 500, 1000, 2000])
    rates, bounds = [], []
    for modes in m:
        matrices = [
            gb.haar_unitary(modes, columns=n, rng=seed) for seed in range(2 if tiny else 20)
        ]
        shots = np.vstack(
            [gb.sample(u, shots=1000, rng=seed).modes for seed, u in enumerate(matrices)]
        )
        rates.append((np.diff(shots) == 0).any(axis=1).mean())
        bounds.append(np.mean([gb.collision_bound(u) for u in matrices]))
    line(axes, m, rates, "shots with a collision")
    line(axes, m, bounds, "collision_bound", 1)
    prediction(axes, m, n * (n - 1) / (m + 1), None, "n (n \u2212 1) / (m + 1)")
    axes.set(
        title="Collisions of 8 photons",
        xlabel="modes, m",
        ylabel="probability",
        xscale="log",
        yscale="log",
    )


def against_peers(axes: Any, tiny: bool) -> None:
    n, matrix = [2, 3] if tiny else range(4, 27, 2), gb.haar_unitary(8 if tiny else 256, rng=1)
    line(axes, n, [shot_seconds(k, len(matrix)) for k in n], "gpuboson")
    line(
        axes, n, [shot_seconds(k, len(matrix), precision="mixed") for k in n], "gpuboson, mixed", 2
    )
    for index, (name, most, shots) in zip(
        (1, 3), [("Perceval", 24, 2**14), ("Piquasso", 20, 4)], strict=True
    ):
        sides = {
            k: PEERS[name](matrix, first_inputs(k, len(matrix)), max(2, min(shots, 2 ** (21 - k))))
            for k in n
            if k <= most
        }
        line(
            axes,
            list(sides),
            [best_seconds(side.job) / side.count for side in sides.values()],
            name,
            index,
        )
    axes.set(
        title="256 modes, on the same CPU cores",
        xlabel="photons",
        ylabel="seconds a shot",
        yscale="log",
    )


def draw(panels: list[Any], columns: int, path: Path, tiny: bool) -> None:
    rows = len(panels) // columns
    figure = Figure(figsize=(max(6.5, 4 * columns), 3.6 * rows), layout="constrained")
    for panel, axes in zip(panels, figure.subplots(rows, columns, squeeze=False).flat, strict=True):
        panel(axes, tiny)
        axes.legend(fontsize="small")
        if axes.get_xscale() == "linear":
            axes.locator_params(axis="x", integer=True)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--folder", type=Path, default=Path(__file__).parents[1] / "docs")
    options = parser.parse_args()
    print(machine())
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) if options.tiny else options.folder
        panels = [
            against_photons,
            against_modes,
            in_permanents,
            minors_cost,
            a_against_b,
            collisions,
        ]
        draw(panels, 3, folder / "paper.png", options.tiny)
        draw([against_peers], 1, folder / "peers.png", options.tiny)


if __name__ == "__main__":
    main()
