"""Times real devices: overlaps against ideal photons, and rare coincidences against Perceval."""

import functools

import exqalibur
import numpy as np
from comparisons.case import Case, Side, Times, measure
from comparisons.device_shots import SOURCE, coincidences, heralded_cnot, many_sources, translated
from timing import Job, arguments, figure, machine, print_header, print_row, take_turns

import gpuboson as gb
from gpuboson._api.to_perceval import fock_states
from gpuboson._base.cores import usable_cores
from gpuboson._base.types import Floats


def visibilities(sources: int) -> Floats:
    """Returns the visibilities of photons whose delays differ. The overlaps have full rank."""
    delays = np.random.default_rng(1).normal(0, 0.1, sources)
    return 0.95 * np.exp(-(np.subtract.outer(delays, delays) ** 2))


def with_overlaps(photons: int, modes: int, shots: int) -> Case:
    matrix = gb.haar_unitary(modes, columns=photons, rng=1)
    ours, ideal = (
        functools.partial(gb.Sampler(matrix, rng=1, noise=noise).sample, shots)
        for noise in (gb.Noise(visibilities=visibilities(photons)), None)
    )
    name = f"{shots} shots of {photons}/{modes}, full-rank overlaps"
    return Case(name, Side(ours), {"Our ideal photons": Side(ideal)})


def states_alone(photons: int, modes: int, shots: int) -> Case:
    """Times only the making of Perceval's states, from shots that are already drawn."""
    drawn = gb.sample(gb.haar_unitary(modes, rng=1), photons, shots=shots, noise=gb.Noise(**SOURCE))
    return Case(
        f"Only Perceval's states for those of {photons}/{modes}",
        Side(lambda: exqalibur.BSSamples(fock_states(drawn.modes, modes))),
        translated(photons, modes, shots).peer_calls,
    )


def exact_results(sources: int, clicks: int) -> dict[str, Job]:
    matrix = gb.haar_unitary(60, columns=sources, rng=1)
    noise = gb.Noise(**SOURCE | {"transmittance": 0.1}, visibilities=visibilities(sources))
    clicking = gb.Detectors(0.9, 1e-5, threshold=True)
    pattern = np.bincount(5 * np.arange(clicks), minlength=60)
    thirds = np.arange(60).reshape(3, 20)
    return {
        f"One pattern of {clicks} clicks": lambda: gb.probability(
            matrix, sources, pattern, noise=noise, detectors=clicking
        ),
        "The distribution of three bins, with detectors that count": lambda: gb.binned_distribution(
            matrix, sources, thirds, noise=noise
        ),
        "The correlations of all clicks": lambda: gb.correlations(
            matrix, sources, noise=noise, detectors=clicking
        ),
    }


def main() -> None:
    tiny = arguments(__doc__).parse_args().tiny
    exqalibur.Config.compute_max_thread_count = usable_cores()
    rounds, shots = (1, 20) if tiny else (7, 10_000)
    cases = [
        with_overlaps(8 if tiny else 20, 256, 100),
        coincidences(shots),
        coincidences(shots, SOURCE["indistinguishability"]),
        heralded_cnot(shots),
        many_sources(*((20, 40, 5) if tiny else (100, 256, 30))),
        *(translated(n, m, shots) for n, m in [(4, 16), (10, 100), (14, 40)]),
        states_alone(4, 16, shots),
        states_alone(10, 100, shots),
    ]
    print(machine())
    print_header("Job (photons/modes)", *Times.HEADER)
    for case in cases:
        print_row([case.name, *measure(case, rounds).cells()])

    sources, clicks = (4, 3) if tiny else (12, 8)
    print_header(f"{sources} noisy sources in 60 modes, transmittance 0.1", "ms")
    for name, time in take_turns(exact_results(sources, clicks), min(rounds, 3)).items():
        print_row([name, figure(1e3 * time)])


if __name__ == "__main__":
    main()
