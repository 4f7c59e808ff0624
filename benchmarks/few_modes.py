"""Times the exact results for a few modes of a large device, which take polynomial time."""

import functools

from timing import Job, arguments, machine, print_header, print_row, take_turns, time_text

import gpuboson as gb

CLICKS = gb.Detectors(threshold=True)
NOISY = gb.Noise(brightness=0.9, g2=0.01, indistinguishability=0.93, transmittance=0.7)


def jobs(photons: int, noise: gb.Noise | None) -> dict[str, Job]:
    """Returns the jobs for this many photons in twice as many modes."""
    device = gb.haar_unitary(2 * photons, columns=photons, rng=1), photons
    of_bins = functools.partial(gb.binned_distribution, *device, noise=noise)
    return {
        "One mode": lambda: of_bins([[0]]),
        "Two modes": lambda: of_bins([[0], [1]]),
        "Three modes": lambda: of_bins([[0], [1], [2]]),
        "Click means": lambda: gb.mean_occupations(*device, noise=noise, detectors=CLICKS),
        "Click covariances": lambda: gb.correlations(*device, noise=noise, detectors=CLICKS),
    }


def main() -> None:
    tiny = arguments(__doc__).parse_args().tiny
    print(machine())
    print_header("Photons/modes", *jobs(1, None))
    for photons in [10] if tiny else [25, 50, 100]:
        for name, noise in ("ideal", None), ("noisy", NOISY):
            times = take_turns(jobs(photons, noise), 1 if tiny or photons > 50 else 3)
            print_row([f"{photons}/{2 * photons}, {name}", *map(time_text, times.values())])


if __name__ == "__main__":
    main()
