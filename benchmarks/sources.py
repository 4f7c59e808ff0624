"""Times sources of several identical photons, against our simpler sources and against Perceval."""

import functools
import math
from typing import Any

import exqalibur
from comparisons.case import Case, Side, Times, measure
from comparisons.device_shots import Device
from comparisons.ideal_shots import same_occupations
from timing import arguments, machine, print_header, print_row

import gpuboson as gb
from gpuboson._base.cores import usable_cores

DOUBLE_PAIRS = 0.02
HERALDED = gb.sources.spdc(math.atanh(math.sqrt(DOUBLE_PAIRS)))
G2 = 2 * DOUBLE_PAIRS  # about that of the heralded source
HEAVY_LOSS = 0.08


def shots_of(photons: int, modes: int, shots: int, clicks: bool, **noise: Any) -> Side:
    """Returns our shots with their set-up. With `clicks`, each must have one for each source."""
    keywords: dict[str, Any] = {"shots": shots, "rng": 1, "noise": gb.Noise(**noise)}
    if clicks:
        keywords["detectors"] = gb.Detectors(threshold=True)
        keywords["postselect"] = gb.PostSelect(detected=photons)
    return Side(functools.partial(gb.sample, gb.haar_unitary(modes, rng=1), photons, **keywords))


def against_ideal(photons: int, modes: int, shots: int) -> Case:
    side = functools.partial(shots_of, photons, modes, shots, clicks=False)
    return Case(
        f"{shots:,} shots of {photons}/{modes}, heralded",
        side(photon_numbers=HERALDED),
        {"Our ideal photons": side()},
    )


def coincidences_against_g2(photons: int, modes: int, shots: int) -> Case:
    lossy = {"transmittance": HEAVY_LOSS, "indistinguishability": 0.93}
    side = functools.partial(shots_of, photons, modes, shots, clicks=True, **lossy)
    return Case(
        f"{shots:,} coincidences of {photons}/{modes}, heralded, transmittance {HEAVY_LOSS}",
        side(photon_numbers=HERALDED),
        {"Our g2 photons": side(g2=G2)},
    )


def against_perceval(photons: int, modes: int, shots: int, clicks: bool = False) -> Case:
    """Perceval's source has at most two photons, so ours gets its list."""
    transmittance = HEAVY_LOSS if clicks else 1
    noise = {"g2": G2, "g2_distinguishable": False, "transmittance": transmittance}
    pair = (1 - G2 - math.sqrt(1 - 2 * G2)) / G2
    lists = [0, 1 - pair, pair]
    what = f"coincidences, transmittance {HEAVY_LOSS}," if clicks else "shots"
    return Case(
        f"{shots:,} {what} of {photons}/{modes}, two identical photons",
        shots_of(photons, modes, shots, clicks, photon_numbers=lists, transmittance=transmittance),
        Device(photons, modes, noise, coincidences=clicks).peer_calls(shots),
        same_occupations,
    )


def main() -> None:
    tiny = arguments(__doc__).parse_args().tiny
    exqalibur.Config.compute_max_thread_count = usable_cores()
    rounds, large, few, many = (1, 8, 20, 20) if tiny else (7, 20, 500, 10_000)
    small = 3 if tiny else 6
    cases = [
        against_ideal(large, 256, few),
        against_ideal(small, 12, 100 * many),
        coincidences_against_g2(small, 12, many),
        against_perceval(large, 256, few // 10),
        against_perceval(small, 12, many),
        against_perceval(small, 12, many, clicks=True),
    ]
    print(machine())
    print_header("Job (sources/modes)", *Times.HEADER)
    for case in cases:
        print_row([case.name, *measure(case, rounds).cells()])


if __name__ == "__main__":
    main()
