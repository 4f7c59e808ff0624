"""Times gradients: against their values, against MerLin, and against the shift rule.

The rows with MerLin need PyTorch, and leave MerLin out unless `merlinquantum` is installed. Its
values and gradients are checked against ours, outside the timing. Sizes are photons/modes.
"""

import importlib.util
from importlib.metadata import distributions, version

import numpy as np
from timing import (
    Job,
    arguments,
    figure,
    machine,
    print_header,
    print_row,
    seconds,
    take_turns,
    time_text,
)

import gpuboson as gb
from gpuboson._base.types import Floats, Ints

STEPS_IN_A_TURN = 10  # as in training, a step mostly follows one of its own kind
LOOPS = 1, 3, 9
SHIFT = np.pi / 6


def print_cost_of_gradient(name: str, value: Job, both: Job, rounds: int, target: int) -> None:
    both()
    times = take_turns({"value": value, "both": both}, rounds)
    ratio = f"{figure(times['both'] / times['value'])}x"
    print_row([name, *map(time_text, times.values()), ratio, f"at most {target}x"])


def against_values(tiny: bool) -> None:
    print_header("Job", "Value", "Value and gradient", "Ratio", "Target")
    for rows in [6] if tiny else range(16, 27, 2):
        matrix = gb.haar_unitary(2 * rows, rng=1)[:rows, :rows].copy()
        print_cost_of_gradient(
            f"`permanent`, {rows} rows",
            lambda matrix=matrix: gb.permanent(matrix),
            lambda matrix=matrix: gb.vjp(gb.permanent, matrix)[1](1),
            41 if rows <= 22 else 7,
            5,
        )
    sizes = [(2, 4, 3)] if tiny else [(6, 12, None), (8, 16, None), (4, 12, 256)]
    for photons, modes, count in sizes:
        given = gb.haar_unitary(modes, size=count, rng=1), photons
        g = np.random.default_rng(1).normal(size=gb.outcome_table(*given).probabilities.shape)
        print_cost_of_gradient(
            f"`outcome_table`, {photons}/{modes}" + (f", {count} matrices" if count else ""),
            lambda given=given: gb.outcome_table(*given),
            lambda given=given, g=g: gb.vjp(gb.outcome_table, *given)[1](g),
            41,
            4,
        )


def against_merlin(tiny: bool) -> None:
    if importlib.util.find_spec("torch") is None:
        print("\nThe training steps are left out, because PyTorch is not installed.")
        return
    from comparisons import training

    has_merlin = any(distributions(name="merlinquantum"))
    peer = f"MerLin {version('merlinquantum')}" if has_merlin else "MerLin is not installed"
    print(f"\nPyTorch {version('torch')}; {peer}")
    print_header(
        "Job",
        "Ours",
        "MerLin's fastest way",
        "Its time",
        "Ratio",
        "Ratio to `QuantumLayer`",
        "Target",
    )
    modes, batch = (4, 3) if tiny else (12, 256)
    for job, target in (
        (training.Training(modes // 2, modes), 10),
        (training.Training(modes // 3, modes, batch), 5),
        (training.Training(modes // 3, modes, batch, meshes=2), 5),
    ):
        theirs = job.merlins() if has_merlin else {}
        turns = {
            name: lambda step=step: [step() for _ in range(STEPS_IN_A_TURN)]
            for name, step in job.checked_steps(theirs).items()
        }
        times = {name: time / STEPS_IN_A_TURN for name, time in take_turns(turns, 7).items()}
        own = {name: times.pop(name) for name in list(times) if name.startswith("ours")}
        own["ours"] = min(own["ours"], own.pop("ours, one thread"))
        for way, ours in own.items():
            cells = [""] * 4
            if times:
                fastest = min(times, key=times.__getitem__)
                layer = min(time for name, time in times.items() if "QuantumLayer" in name)
                ratios = [f"{figure(time / ours)}x" for time in (times[fastest], layer)]
                cells = [fastest, time_text(times[fastest]), *ratios]
            name = job.name + way.removeprefix("ours")
            print_row([name, time_text(ours), *cells, f"at least {target}x"])


def against_shift_rule(tiny: bool) -> None:
    """Compares the times to reach one standard error, which go as a run's time times its variance.

    The shift rule is also biased, which is not counted against it.
    """
    bins, shots, runs = (10, 50, 3) if tiny else (30, 2000, 12)
    state, rng = [1, 0] * (bins // 2), np.random.default_rng(1)
    qubo = rng.normal(size=(bins, bins))
    angles = rng.uniform(0, 2 * np.pi, sum(bins - length for length in LOOPS))

    def cost(occupations: Ints) -> Floats:
        clicks = (occupations > 0).astype(float)
        return (clicks @ qubo * clicks).sum(axis=-1)

    def from_one_batch(seed: int) -> Floats:
        matrix, to_angles = gb.vjp(gb.circuits.loops, bins, LOOPS, angles)
        return to_angles(gb.vjp(gb.expectation, matrix, state, cost, shots=shots, rng=seed)[1](1))

    def by_shifts(seed: int) -> Floats:
        shifts = SHIFT * np.eye(len(angles))
        stack = gb.circuits.loops(bins, LOOPS, angles + np.vstack([shifts, -shifts]))
        drawn = gb.sample(stack, state, shots=shots // 25, rng=seed)
        above, below = cost(drawn.occupations).mean(axis=1).reshape(2, -1)
        return (above - below) / (2 * np.sin(SHIFT))

    found: dict[Job, list[Floats]] = {from_one_batch: [], by_shifts: []}
    times = np.median(
        [
            [seconds(lambda way=way, seed=seed: found[way].append(way(seed))) for way in found]
            for seed in range(runs)
        ],
        axis=0,
    )
    ours, theirs = means = np.mean(list(found.values()), axis=1)
    variances = np.var(list(found.values()), axis=1, ddof=1).sum(axis=1)
    needed = times * variances / (0.1 * np.linalg.norm(ours)) ** 2
    cosine = ours @ theirs / np.linalg.norm(means, axis=1).prod()
    print_header(
        "A gradient to 10%",
        "From one batch",
        "Shift rule",
        "Ratio",
        "Cosine between them",
        "Target",
    )
    name, ratio = f"{bins // 2}/{bins}, loops {LOOPS}", f"{figure(needed[1] / needed[0])}x"
    print_row([name, *map(time_text, needed), ratio, f"{cosine:.2f}", "at least 10x"])


def main() -> None:
    parts = {"values": against_values, "merlin": against_merlin, "shots": against_shift_rule}
    parser = arguments(__doc__)
    parser.add_argument("--only", choices=parts, help="print one of the three tables")
    options = parser.parse_args()
    print(machine())
    for name in [options.only] if options.only else parts:
        parts[name](options.tiny)


if __name__ == "__main__":
    main()
