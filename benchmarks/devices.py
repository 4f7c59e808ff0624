"""Times real devices: overlaps against ideal photons, and rare coincidences against Perceval."""

import functools

import exqalibur
import numpy as np
import perceval as pcvl
from timing import Job, arguments, figure, machine, print_header, print_row, take_turns

import gpuboson as gb
from gpuboson._api.to_perceval import fock_states
from gpuboson._base.cores import usable_cores
from gpuboson._base.types import Floats

SOURCE = {"brightness": 0.9, "g2": 0.01, "indistinguishability": 0.93, "transmittance": 0.7}

Case = tuple[str, Job, str, Job]  # its name, our job, and the name and job to compare it with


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
    return f"{shots} shots of {photons}/{modes}, full-rank overlaps", ours, "ideal photons", ideal


def processor(photons: int, modes: int, min_photons: int, **noise: float) -> pcvl.Processor:
    circuit = pcvl.Unitary(pcvl.Matrix(gb.haar_unitary(modes, rng=1)))
    program = pcvl.Processor("CliffordClifford2017", circuit, noise=pcvl.NoiseModel(**noise))
    program.with_input(pcvl.BasicState([1] * photons + [0] * (modes - photons)))
    program.min_detected_photons_filter(min_photons)
    return program


def coincidences(shots: int, visibility: float = 1) -> Case:
    """With a visibility of 1 the job is enumerated. With a lower one it runs trials."""
    noise = {"transmittance": 0.08, "indistinguishability": visibility}
    theirs = processor(6, 12, 6, **noise)
    for mode in range(12):
        theirs.add(mode, pcvl.Detector.threshold())
    matrix = gb.haar_unitary(12, rng=1)

    def ours() -> gb.Samples:
        return gb.sample(
            matrix,
            6,
            shots=shots,
            noise=gb.Noise(**noise),
            detectors=gb.Detectors(threshold=True),
            postselect=gb.PostSelect(detected=6),
        )

    name = f"{shots:,} six-fold coincidences of 6/12, transmittance 0.08, V = {visibility}"
    return name, ours, "Perceval", lambda: theirs.samples(shots)


def translated(name: str, program: pcvl.Processor, shots: int) -> Case:
    name = f"`gb.perceval.sample`: {shots:,} shots of {name}"
    return (
        name,
        lambda: gb.perceval.sample(program, shots),
        "Perceval",
        lambda: program.samples(shots),
    )


def states_alone(photons: int, modes: int, shots: int) -> Case:
    """Times only the making of Perceval's states, from shots that are already drawn."""
    program = processor(photons, modes, 0, **SOURCE)
    drawn = gb.sample(gb.haar_unitary(modes, rng=1), photons, shots=shots, noise=gb.Noise(**SOURCE))
    return (
        f"Only Perceval's states for those of {photons}/{modes}",
        lambda: exqalibur.BSSamples(fock_states(drawn.modes, modes)),
        "Perceval",
        lambda: program.samples(shots),
    )


def heralded_cnot() -> pcvl.Processor:
    program = pcvl.Processor(
        "CliffordClifford2017", pcvl.catalog["heralded cnot"].build_experiment()
    )
    program.with_input(pcvl.BasicState([0, 1, 1, 0]))
    program.min_detected_photons_filter(2)
    return program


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
        translated("a heralded CNOT", heralded_cnot(), shots),
        *(
            translated(f"noisy {n}/{m}", processor(n, m, 0, **SOURCE), shots)
            for n, m in [(4, 16), (10, 100), (14, 40)]
        ),
        states_alone(4, 16, shots),
        states_alone(10, 100, shots),
    ]
    print(machine())
    print_header("Job (photons/modes)", "Ours, ms", "Compared with", "Its ms", "Ratio")
    for name, ours, peer, theirs in cases:
        times = take_turns({"ours": ours, "theirs": theirs}, rounds)
        ratio = f"{figure(times['theirs'] / times['ours'])}x"
        print_row([name, figure(1e3 * times["ours"]), peer, figure(1e3 * times["theirs"]), ratio])

    sources, clicks = (4, 3) if tiny else (12, 8)
    print_header(f"{sources} noisy sources in 60 modes, transmittance 0.1", "ms")
    for name, time in take_turns(exact_results(sources, clicks), min(rounds, 3)).items():
        print_row([name, figure(1e3 * time)])


if __name__ == "__main__":
    main()
