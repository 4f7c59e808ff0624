"""Finds the photons at which one shot takes a second, for m = 2n and for m = n modes.

The matrices are Haar-random, with a photon in each of their first n inputs. The cost of a shot has
a long tail, so each mean is over many shots and several matrices, and is a ratio estimate: it is
corrected by how many terms those shots had, against the exact mean for Haar matrices. The plain
mean is printed beside it. Intervals are for 95%, and cover the scatter of the shots, not a machine
that is busy with other work. The crossing is interpolated in the logarithm of the time.

Without a GPU, it also prints bounds for an H100, from counted instructions.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from data_sheets import H100_PCIE
from timing import arguments, machine, print_header, print_row, time_text

import gpuboson as gb
from gpuboson._engines.cuda.engine import CudaEngine
from gpuboson._engines.selector import EngineSelector
from gpuboson._selftest import haar_shots
from gpuboson._selftest.findings import Keywords
from gpuboson._selftest.haar_shots import PEER, PEER_FRONTIER, PEER_SECONDS, Mean
from gpuboson._selftest.kernel_checks import compile_kernels

DENSITIES = {2: "m = 2n", 1: "m = n"}  # by the modes per photon
PILOT_SHARE = 1 / 20  # of the target time for a shot, and of the time for measuring one size
PUBLISHED = f"{PEER}, on {haar_shots.PEER_HARDWARE}, in double, as published"
BOUND = f"gpuboson on an {H100_PCIE.name}, in double: a bound from counts, not measured"
WIDEST_MARGIN = 0.5  # of a mean. A wider interval says only that the shots were too few.

Means = dict[tuple[int, int], Mean]  # by photons and modes


class Crossing(NamedTuple):
    """The means `below` and `above` the `target` time, at `photons` photons and at one more."""

    photons: int
    below: Mean
    above: Mean
    target: float

    def estimate(self) -> tuple[float, float]:
        """Returns the interpolated photons, and half the width of their interval."""
        slope = math.log(self.above.value / self.below.value)
        part = math.log(self.target / self.below.value) / slope
        errors = (1 - part) * self.below.relative_margin, part * self.above.relative_margin
        return self.photons + part, math.hypot(*errors) / slope

    def __str__(self) -> str:
        photons, margin = self.estimate()
        between = f"between {self.photons} and {self.photons + 1}"
        return f"{photons:.1f} ± {math.ceil(10 * margin) / 10} ({between})"


def last_within(seconds_of: Callable[[int], float], target: float, photons: int = 2) -> int:
    """Searches from `photons` for an n that takes less than `target`, where n + 1 does not."""
    while seconds_of(photons) >= target:
        if photons == 1:
            raise SystemExit(f"even one photon takes {time_text(target)} or more")
        photons -= 1
    while seconds_of(photons + 1) < target:
        photons += 1
    return photons


def bracket(mean_of: Callable[[int], Mean], target: float, guess: int) -> Crossing:
    """Finds the crossing, starting from a guess at the photons below it."""
    mean_of = functools.cache(mean_of)
    photons = last_within(lambda n: mean_of(n).value, target, guess)
    return Crossing(photons, mean_of(photons), mean_of(photons + 1), target)


def measured_crossing(
    keywords: Keywords, density: int, target: float, seconds: float, means: Means
) -> Crossing:
    """Measures the crossing. Each size that it times is printed, and is added to `means`."""

    def expected(n: int) -> float:
        return haar_shots.expected_seconds(keywords, n, density * n)

    def mean_of(n: int) -> Mean:
        means[n, density * n] = print_time(keywords, n, density * n, seconds)
        return means[n, density * n]

    # Shorter shots correct the engine's estimate, so that few of the long ones are wasted.
    n = last_within(expected, PILOT_SHARE * target)
    pilot = haar_shots.time_shots(keywords, n, density * n, PILOT_SHARE * seconds)
    return bracket(mean_of, target, last_within(expected, target * expected(n) / pilot.value))


def print_time(keywords: Keywords, photons: int, modes: int, seconds: float) -> Mean:
    mean = haar_shots.time_shots(keywords, photons, modes, seconds)
    cells = mean_text(mean), time_text(mean.plain), f"{mean.shots:,}", mean.matrices
    print_row([f"{photons}, {modes}", *cells])
    return mean


def mean_text(mean: Mean) -> str:
    if mean.relative_margin > WIDEST_MARGIN:
        return f"roughly {time_text(mean.value)} (too few shots; raise --seconds)"
    return f"{time_text(mean.value)} ± {mean.relative_margin:.0%}"


def least_seconds(photons: int, modes: int) -> Mean:
    """Returns the mean time of a shot if the H100's FP64 units never idled."""
    mean = haar_shots.mean_instructions(photons, modes)
    each = H100_PCIE.seconds(1 / 32, 1 / 32)
    return mean._replace(value=each * mean.value, error=each * mean.error, plain=each * mean.plain)


def bound_crossing(density: int) -> float:
    """Returns the most photons at which an H100 could take a second for a shot."""
    guess = round(PEER_FRONTIER[density]) + 1
    return bracket(lambda n: least_seconds(n, density * n), 1, guess).estimate()[0]


def gpus() -> list[str]:
    try:
        return list(map(str, EngineSelector("cuda").select().cards))
    except gb.BackendError:
        return []


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument(
        "--backend", choices=["cuda", "cpu", "numpy"], help="by default cuda, or else cpu"
    )
    parser.add_argument("--precision", default="double", choices=["double", "mixed"])
    parser.add_argument("--devices", type=int, nargs="+", help="the GPUs; by default all")
    parser.add_argument("--seconds", type=float, default=22, help="to spend on each size")
    options = parser.parse_args()
    if not 0 < options.seconds < math.inf:
        parser.error(f"--seconds is {options.seconds}; give a positive number")
    target, seconds = (1e-3, 0.02) if options.tiny else (1.0, options.seconds)
    backend = options.backend or ("cuda" if options.devices or gpus() else "cpu")
    keywords = {"backend": backend, "precision": options.precision, "devices": options.devices}
    try:
        engine = EngineSelector(**keywords).select()
    except (gb.BackendError, gb.InputError) as error:
        parser.error(str(error))
    hardware = machine() if backend == "cpu" else f"NumPy on {machine().partition(',')[0]}"
    if isinstance(engine, CudaEngine):
        hardware = ", ".join(map(str, engine.cards))
        compile_kernels(keywords)
    ours = f"gpuboson, on {hardware}, in {options.precision}, measured"

    print(ours)
    print_header("Photons, modes", "Time for a shot", "Plain mean", "Shots", "Matrices")
    means: Means = {}
    crossings = [measured_crossing(keywords, one, target, seconds, means) for one in DENSITIES]
    for size in PEER_SECONDS:
        if size not in means and haar_shots.expected_seconds(keywords, *size) < 3 * target:
            means[size] = print_time(keywords, *size, seconds / 4)
    if options.tiny:
        print(f"\nA shot takes {time_text(target)} at", " and at ".join(map(str, crossings)))
        crossings = ["", ""]

    print_header(
        "",
        *(f"A shot of {photons}/{modes}" for photons, modes in PEER_SECONDS),
        *(f"Photons at a second, {name}" for name in DENSITIES.values()),
    )
    times = (mean_text(means[size]) if size in means else "" for size in PEER_SECONDS)
    print_row([ours, *times, *crossings])
    published = map(time_text, PEER_SECONDS.values())
    print_row([f"{PUBLISHED} ({haar_shots.PEER_SOURCE})", *published, *PEER_FRONTIER.values()])
    if not gpus():
        least = (f"at least {time_text(least_seconds(*size).value)}" for size in PEER_SECONDS)
        most = (f"at most {bound_crossing(density):.1f}" for density in DENSITIES)
        print_row([BOUND, *least, *most])


if __name__ == "__main__":
    main()
