"""Compares `estimate` with the real time, and scattershot with a fixed input.

It also times `mean_occupations` and `correlations`.
"""

import functools
from typing import Any

import numpy as np
from timing import arguments, figure, machine, print_header, print_row, seconds, take_turns

import gpuboson as gb


def other_jobs(tiny: bool) -> dict[str, tuple[Any, Any, dict[str, Any]]]:
    """Returns the matrix, the input and the keywords of jobs with post-selection or loops."""
    sources, scale = (20, 1) if tiny else (100, 100)
    large, small = gb.haar_unitary(256, rng=1), gb.haar_unitary(12, rng=1)
    loops = gb.circuits.loops(48, (1, 3), np.random.default_rng(1).uniform(0.3, 1.2, 92))
    clicks = {
        "noise": gb.Noise(transmittance=0.2, indistinguishability=0.95),
        "detectors": gb.Detectors(threshold=True),
        "postselect": gb.PostSelect(detected=sources // 5),
    }
    heralds = gb.PostSelect(heralds={0: 1, 1: 2})
    return {
        f"{sources // 5} clicks of {sources} sources": (
            large,
            sources,
            {"shots": 4 * scale} | clicks,
        ),
        "6/12 with two heralds": (small, 6, {"shots": 1000 * scale, "postselect": heralds}),
        "Loops (1, 3), progressive": (
            loops,
            [1, 0] * 24,
            {"shots": 2000 * scale, "algorithm": "progressive"},
        ),
    }


def main() -> None:
    tiny = arguments(__doc__).parse_args().tiny
    print(machine())
    print_header("Photons", "Estimate / real time, m = n", "The same, m = n^2")
    for n in [8] if tiny else [16, 20, 24, 28]:
        ratios = []
        for m in n, n * n:
            shots = 2 if tiny else max(2, int(2 ** (28 - n) * (n - 14) ** (1.3 * (m == n))))
            matrix, predicted = gb.haar_unitary(m, rng=1), gb.estimate(n, m, shots=shots).seconds
            ratios.append(
                predicted / seconds(functools.partial(gb.sample, matrix, n, shots=shots, rng=1))
            )
        print_row([n, *(f"{ratio:.2f}" for ratio in ratios)])

    print_header("Job", "Estimate / real time")
    for name, (matrix, state, keywords) in other_jobs(tiny).items():
        predicted = gb.estimate(matrix, state, **keywords).seconds
        real = seconds(functools.partial(gb.sample, matrix, state, rng=1, **keywords))
        print_row([name, f"{predicted / real:.2f}"])

    print_header("Photons, modes", "Time of scattershot / a fixed input, without set-up")
    for n, m, shots in (
        [(4, 16, 10)] if tiny else [(4, 16, 400_000), (10, 100, 30_000), (20, 256, 50)]
    ):
        matrix, states = gb.haar_unitary(m, rng=1), {"fixed": n, "scattershot": gb.Scattershot(n)}
        samplers = {name: gb.Sampler(matrix, state, rng=1) for name, state in states.items()}
        jobs = {
            name: functools.partial(sampler.sample, shots) for name, sampler in samplers.items()
        }
        times = take_turns(jobs, 1 if tiny else 9)
        print_row([f"{n}, {m}", f"{times['scattershot'] / times['fixed']:.2f}x"])

    n, m = (3, 9) if tiny else (50, 2500)
    matrix = gb.haar_unitary(m, columns=n, rng=1)
    jobs = {
        f"`mean_occupations`, {n} photons in {m:,} modes": lambda: gb.mean_occupations(matrix),
        "`correlations`, the same": lambda: gb.correlations(matrix),
    }
    print_header("Job", "Seconds")
    for name, time in take_turns(jobs, 3).items():
        print_row([name, figure(time)])


if __name__ == "__main__":
    main()
