"""Checks `validate` on seeded data sets: its false alarms, its intervals, its fits and its power.

Each data set has its own Haar matrix. The tests of `validate` were tuned on seeds below 20,000,
and the figures come from higher seeds.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from timing import arguments, machine, print_header, print_row, seconds

import gpuboson as gb
from gpuboson._validation.hypothesis_tests import failed_tests


@dataclass(frozen=True)
class DeviceKind:
    """A kind of device.

    Attributes:
        transmittance: the range from which each data set draws its own.
        fewest: the fewest photons that an event may have.
        events: the sizes of its data sets, which are used in turn.
    """

    photons: int = 6
    modes: int = 30
    transmittance: tuple[float, float] = (1, 1)
    threshold: bool = False
    collision_free: bool = False
    fewest: int = 0
    events: tuple[int, ...] = (50, 300, 1000)

    def keywords(self, seed: int, visibility: float = 1) -> dict[str, Any]:
        """Returns the keywords of `sample` and `validate` for the data set with this seed."""
        low, high = self.transmittance
        transmittance = low * (high / low) ** np.random.default_rng(seed).random()
        return {
            "noise": gb.Noise(indistinguishability=visibility, transmittance=transmittance),
            "detectors": gb.Detectors(threshold=self.threshold),
            "postselect": gb.PostSelect(self.collision_free, detected=(self.fewest, None)),
        }


DEVICES = {
    "ideal": DeviceKind(),
    "collision-free": DeviceKind(collision_free=True),
    "transmittance 0.8, threshold, 5 clicks or more": DeviceKind(6, 30, (0.8, 0.8), True, fewest=5),
    "transmittance 0.01 to 0.1, all trials": DeviceKind(
        4, 8, (0.01, 0.1), events=(500, 3000, 30_000)
    ),
    "the same, threshold, 3 clicks or more": DeviceKind(6, 12, (0.01, 0.1), True, fewest=3),
}
LARGE = {
    "24 photons in 100 modes": DeviceKind(24, 100),
    "14 in 60, transmittance 0.4, threshold, 7 clicks or more": DeviceKind(
        14, 60, (0.4, 0.4), True, fewest=7
    ),
}
FITTED = {
    "4 in 8, all trials": DeviceKind(4, 8, events=(20_000,)),
    "4 in 8, four clicks": DeviceKind(4, 8, threshold=True, fewest=4, events=(20_000,)),
    "4 in 12, unequal sources near 0.5": DeviceKind(4, 12, (0.5, 0.5), events=(20_000,)),
    "6 in 30, all photons": DeviceKind(6, 30, fewest=6, events=(6000,)),
}

EventSampler = Callable[[np.ndarray, DeviceKind, int, int], Any]


def boson_sampler(visibility: float = 1, transposed: bool = False) -> EventSampler:
    """Returns an exact sampler, with this visibility and possibly the transposed matrix."""

    def make(matrix: np.ndarray, device: DeviceKind, count: int, seed: int) -> gb.Samples:
        keywords = device.keywords(seed, visibility)
        chip = matrix.T if transposed else matrix
        return gb.sample(chip, device.photons, shots=count, rng=seed, **keywords)

    return make


def classical_sampler(intensities: Callable[..., np.ndarray]) -> EventSampler:
    """Returns a sampler whose photons land one by one, by the `intensities` of each trial."""

    def make(matrix: np.ndarray, device: DeviceKind, count: int, seed: int) -> np.ndarray:
        rng, kept = np.random.default_rng([seed, 1]), np.zeros((0, device.modes), int)
        transmittance = device.keywords(seed)["noise"].transmittance
        while len(kept) < count:
            light = intensities(matrix[:, : device.photons], rng, 10_000)
            arriving = rng.binomial(device.photons, transmittance, len(light))
            events = rng.multinomial(arriving, light / light.sum(axis=1, keepdims=True))
            events = events.clip(0, 1) if device.threshold else events
            is_kept = events.sum(axis=1) >= device.fewest
            is_kept &= (events.max(axis=1) <= 1) | (not device.collision_free)
            kept = np.vstack([kept, events[is_kept]])
        return kept[:count]

    return make


# Dirichlet intensities make all outcomes of a number of photons equally likely.
UNIFORM = classical_sampler(
    lambda columns, rng, trials: rng.exponential(size=(trials, len(columns)))
)
MEAN_FIELD = classical_sampler(
    lambda columns, rng, trials: (
        abs(np.exp(2j * np.pi * rng.random((trials, columns.shape[1]))) @ columns.T) ** 2
    )
)
RIVALS = {
    "uniform": UNIFORM,
    "distinguishable": boson_sampler(0),
    "mean-field": MEAN_FIELD,
    "transposed matrix": boson_sampler(transposed=True),
    "visibility 0.8": boson_sampler(0.8),
}


def validated(
    sample_events: EventSampler, device: DeviceKind, seed: int, count: int | None = None
) -> gb.Report:
    """Draws one data set, and returns its report under the model of identical photons."""
    matrix = gb.haar_unitary(device.modes, rng=seed)
    events = sample_events(matrix, device, count or device.events[seed % len(device.events)], seed)
    return gb.validate(matrix, device.photons, events, rng=10**6 + seed, **device.keywords(seed))


def rejections(report: gb.Report) -> list[bool]:
    """Returns whether the report rejects the model at the 1% level, and at 5%."""
    return [not report.consistent, bool(failed_tests(report.tests, 0.05))]


def covers(report: gb.Report, visibility: float) -> float:
    """Returns whether the confidence interval contains the visibility, or NaN if there is none."""
    estimate, low, high = report.indistinguishability
    return np.nan if np.isnan(estimate) else low <= visibility <= high


def column_percentages(rows: list[list[Any]]) -> Iterator[str]:
    """Yields each column's mean. For a column with NaNs, it also says how many entries count."""
    for column in np.array(rows, float).T:
        known = column[~np.isnan(column)]
        of = "" if len(known) == len(column) else f" of {len(known)}"
        yield f"{known.mean():.1%}{of}" if len(known) else "none"


def print_false_alarms(seeds: range) -> None:
    print_header(
        "True device",
        "False alarms at 1%",
        "At 5%",
        "A rival favoured",
        "Intervals that contain 1",
        "That contain a visibility of 0.3 to 0.9",
    )
    for name, device in DEVICES.items():
        rows = []
        for seed in seeds:
            report = validated(boson_sampler(), device, seed)
            visibility = np.random.default_rng([seed, 2]).uniform(0.3, 0.9)
            lower = covers(validated(boson_sampler(visibility), device, seed), visibility)
            wrong = report.favoured != "indistinguishable"
            rows.append([*rejections(report), wrong, covers(report, 1), lower])
        print_row([name, *column_percentages(rows)])


def fit_one_data_set(device: DeviceKind, seed: int) -> tuple[list[Any], float]:
    """Returns one fit's entries for the table's percentages, and the error of its visibility."""
    rng, n = np.random.default_rng([seed, 3]), device.photons
    visibility, matrix = rng.uniform(0.7, 0.95), gb.haar_unitary(device.modes, rng=seed)
    true = device.keywords(seed, visibility)
    if (transmittance := true["noise"].transmittance) < 1:
        by_source = transmittance * rng.uniform(0.7, 1.3, device.modes)
        true["noise"] = dataclasses.replace(true["noise"], transmittance=by_source)
    declared = true["detectors"]
    true["detectors"] = dataclasses.replace(declared, efficiency=rng.uniform(0.6, 1, device.modes))
    events = gb.sample(matrix, n, shots=device.events[0], rng=seed, **true)
    report = gb.validate(matrix, n, events, detectors=declared, fit=True, rng=10**6 + seed)
    _, low, high = (matrix[np.triu_indices(n, 1)] for matrix in report.visibilities)
    pairs = np.mean((low <= visibility) & (visibility <= high))
    stands_out = any("stands out" in note for note in report.notes)
    error = abs(report.indistinguishability.estimate - visibility)
    return [*rejections(report), covers(report, visibility), pairs, stands_out], error


def print_fits(seeds: range) -> None:
    print_header(
        "Fitted device",
        "Events",
        "False alarms at 1%",
        "At 5%",
        "Intervals that contain the visibility",
        "That contain a pair's",
        "A good source said to stand out",
        "Error of the visibility, 9 times in 10",
    )
    for name, device in FITTED.items():
        rows, errors = zip(*(fit_one_data_set(device, seed) for seed in seeds), strict=True)
        error = f"{np.nanquantile(errors, 0.9):.3f}"
        print_row([name, f"{device.events[0]:,}", *column_percentages(list(rows)), error])


def events_to_reject(sample_events: EventSampler, device: DeviceKind, seeds: range) -> str:
    """Returns the least of 10, 20, 50, ... events that reject nine data sets in ten."""
    for count in (step * 10**power for power in range(1, 6) for step in (1, 2, 5)):
        passed = 0
        for seed in seeds:
            passed += validated(sample_events, device, seed, count).consistent
            if passed > len(seeds) // 10:
                break
        else:
            return f"{count:,}"
    return "more"


def print_power(seeds: range, rivals: dict[str, EventSampler]) -> None:
    devices = {name: DEVICES[name] for name in ("ideal", "collision-free")}
    devices["4 in 8, transmittance 0.1, all trials"] = DeviceKind(4, 8, (0.1, 0.1))
    print_header("Events that reject it 9 times in 10", *devices)
    for name, sample_events in rivals.items():
        print_row(
            [name, *(events_to_reject(sample_events, device, seeds) for device in devices.values())]
        )


def print_large_devices(seeds: range, counts: list[int]) -> None:
    print_header("Mean-field light", "Events", "Rejected", "Called CONSISTENT")
    for (name, device), events in itertools.product(LARGE.items(), counts):
        reports = (validated(MEAN_FIELD, device, seed, events) for seed in seeds)
        rows = [
            [not report.consistent, report.consistent and report.conclusive] for report in reports
        ]
        print_row([name, f"{events:,}", *column_percentages(rows)])


def print_time(photons: int, events: int) -> None:
    matrix = gb.haar_unitary(256, rng=1)
    shots = gb.sample(matrix, photons, shots=events, rng=1).occupations
    time = seconds(lambda: gb.validate(matrix, photons, shots, rng=2))
    print(f"\n{events:,} events of {photons} photons in 256 modes are judged in {time:.1f} s")


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--sets", type=int, default=400, help="for each row of false alarms")
    parser.add_argument("--first-seed", type=int, default=20_000)
    parts = ["alarms", "fits", "power", "large", "time"]
    parser.add_argument("--part", choices=parts, nargs="+", default=parts)
    options = parser.parse_args()
    tiny = options.tiny

    def seeds(count: int) -> range:
        return range(options.first_seed, options.first_seed + (1 if tiny else count))

    print(machine())
    if "alarms" in options.part:
        print_false_alarms(seeds(options.sets))
    if "fits" in options.part:
        print_fits(seeds(options.sets // 2))
    if "power" in options.part:
        print_power(seeds(20), {"uniform": UNIFORM} if tiny else RIVALS)
    if "large" in options.part:
        print_large_devices(seeds(options.sets // 4), [100] if tiny else [3000, 6000])
    if "time" in options.part:
        print_time(*((4, 100) if tiny else (16, 10_000)))


if __name__ == "__main__":
    main()
