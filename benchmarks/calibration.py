"""Checks `validate` on seeded data sets: its false alarms, its intervals, and its power.

Each data set has its own Haar matrix, of 6 photons in 30 modes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from timing import arguments, machine, print_header, print_row, seconds

import gpuboson as gb
from gpuboson._validation.verdict import failed_tests

PHOTONS, MODES = 6, 30
MODELS: dict[str, dict[str, Any]] = {
    "ideal": {},
    "collision-free": {"postselect": gb.PostSelect(collision_free=True)},
    "lossy, threshold, 5 clicks or more": {
        "detectors": gb.Detectors(efficiency=0.8, threshold=True),
        "postselect": gb.PostSelect(min_photons=5),
    },
}


def uniform_events(count: int, seed: int, apart: bool = False) -> np.ndarray:
    rng, spots = np.random.default_rng(seed), MODES if apart else MODES + PHOTONS - 1
    modes = np.sort(rng.random((count, spots)).argsort(axis=1)[:, :PHOTONS])
    modes = modes if apart else modes - np.arange(PHOTONS)
    return (modes[:, :, None] == np.arange(MODES)).sum(axis=1)


def source(visibility: float = 1, transposed: bool = False) -> Callable[..., Any]:
    def make(matrix: np.ndarray, count: int, seed: int, **model: Any) -> gb.Samples:
        noise = gb.Noise(indistinguishability=visibility)
        device = matrix.T if transposed else matrix
        return gb.sample(device, PHOTONS, shots=count, rng=seed, noise=noise, **model)

    return make


IMPOSTORS: dict[str, Callable[..., Any]] = {
    "uniform": lambda _, count, seed, **model: uniform_events(count, seed, bool(model)),
    "distinguishable": source(0),
    "transposed matrix": source(transposed=True),
    "visibility 0.8": source(0.8),
}


def report(
    make: Callable[..., Any], count: int, seed: int, model: dict[str, Any], level: float = 0.01
) -> gb.Report:
    matrix = gb.haar_unitary(MODES, rng=seed)
    events = make(matrix, count, seed, **model)
    return gb.validate(matrix, PHOTONS, events, rng=10**6 + seed, level=level, **model)


def covers(found: gb.Report, visibility: float) -> bool:
    return found.indistinguishability.low <= visibility <= found.indistinguishability.high


def events_to_reject(make: Callable[..., Any], model: dict[str, Any], sets: int) -> str:
    """The least of 10, 20, 50, ... events with which nine data sets in ten are rejected."""
    for count in (step * 10**power for power in range(1, 5) for step in (1, 2, 5)):
        passed = 0
        for seed in range(sets):
            passed += report(make, count, seed, model).consistent
            if passed > sets // 10:
                break
        else:
            return f"{count:,}"
    return "more"


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--sets", type=int, default=500)
    parser.add_argument("--part", choices=["alarms", "intervals", "power", "time"], nargs="+")
    options = parser.parse_args()
    sets, parts = (
        1 if options.tiny else options.sets,
        options.part or ["alarms", "intervals", "power", "time"],
    )
    sizes = 50, 300, 1000
    print(f"{machine()}; {sets} data sets a row, of {sizes} events in turn")
    if "alarms" in parts:
        print_header(
            "Model",
            "Data sets",
            "False alarms at 1%",
            "At 5%",
            "Wrong hypothesis favoured",
            "Intervals that hold 1",
        )
        for name, model in MODELS.items():
            rows = []
            for seed in range(sets if model else 2 * sets):
                found = report(source(), sizes[seed % 3], seed, model)
                wrong = found.favoured != "indistinguishable"
                rows.append(
                    [
                        not found.consistent,
                        bool(failed_tests(found.tests, 0.05)),
                        wrong,
                        covers(found, 1),
                    ]
                )
            print_row(
                [name, f"{len(rows):,}", *(f"{share:.1%}" for share in np.mean(rows, axis=0))]
            )
    if "intervals" in parts:
        print_header("Model", "95% intervals that hold the visibility, drawn from 0.3 to 0.9")
        for name, model in list(MODELS.items())[:2]:
            truths = np.random.default_rng(0).uniform(0.3, 0.9, sets)
            held = [
                covers(report(source(v), sizes[seed % 3], seed, model), v)
                for seed, v in enumerate(truths)
            ]
            print_row([name, f"{np.mean(held):.1%}"])
    if "power" in parts:
        print_header("Impostor", "Events to reject it 9 times in 10", "The same, collision-free")
        for name, make in list(IMPOSTORS.items())[: 1 if options.tiny else None]:
            print_row(
                [
                    name,
                    *(events_to_reject(make, m, min(sets, 20)) for m in list(MODELS.values())[:2]),
                ]
            )
    if "time" in parts:
        matrix, (photons, count) = (
            gb.haar_unitary(256, rng=1),
            (4, 100) if options.tiny else (16, 10_000),
        )
        events = gb.sample(matrix, photons, shots=count, rng=1).occupations
        time = seconds(lambda: gb.validate(matrix, photons, events, rng=2))
        print(f"\n{count:,} events of {photons} photons in 256 modes are judged in {time:.1f} s")


if __name__ == "__main__":
    main()
