"""Checks `validate` on seeded data sets: its false alarms, its intervals, its fits and its power.

Each data set has its own Haar matrix. The tests of `validate` were tuned on seeds below 30,000,
and the figures come from higher seeds. Each core takes its own data sets.
"""

import dataclasses
import functools
import multiprocessing
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from simulated_labs import MEAN_FIELD, UNIFORM, DeviceKind, as_measured, boson_sampler, greedy
from timing import arguments, machine, print_header, print_row, seconds

import gpuboson as gb
from gpuboson._base.cores import usable_cores
from gpuboson._validation.run_tests import failed_tests

DEVICES = {
    "ideal": DeviceKind(),
    "collision-free": DeviceKind(collision_free=True),
    "transmittance 0.8, threshold, 5 clicks or more": DeviceKind(6, 30, (0.8, 0.8), True, fewest=5),
    "transmittance 0.01 to 0.1, all trials": DeviceKind(
        4, 8, (0.01, 0.1), events=(500, 3000, 30_000)
    ),
    "the same, threshold, 3 clicks or more": DeviceKind(6, 12, (0.01, 0.1), True, fewest=3),
}
LAB = DeviceKind(14, 60, (0.4, 0.4), True, fewest=7, events=(3000,))
# The sampler, the device, and its name.
CLASSICAL = [
    ("greedy", DeviceKind(3, 12, events=(300,)), "3 in 12"),
    ("greedy", DeviceKind(6, 30, events=(100,)), "6 in 30"),
    ("greedy", DeviceKind(12, 60, events=(300,)), "12 in 60"),
    ("greedy", DeviceKind(24, 100, events=(5000,)), "24 in 100"),
    ("exact", DeviceKind(24, 100, events=(300,)), "24 in 100"),
    ("greedy", DeviceKind(30, 200, events=(10_000,)), "30 in 200"),
    ("mean-field", DeviceKind(30, 200, events=(10_000,)), "30 in 200"),
    ("mean-field", LAB, "14 in 60, transmittance 0.4, threshold, 7 clicks or more"),
]
FITTED = {
    "4 in 8, all trials": DeviceKind(4, 8, events=(20_000,)),
    "4 in 8, four clicks": DeviceKind(4, 8, threshold=True, fewest=4, events=(20_000,)),
    "4 in 12, unequal sources near 0.5": DeviceKind(4, 12, (0.5, 0.5), events=(20_000,)),
    "6 in 30, all photons": DeviceKind(6, 30, fewest=6, events=(6000,)),
}

FOUR_CLICKS = DeviceKind(4, 12, threshold=True, fewest=4, events=(20_000,))
SIX_PHOTONS = FITTED["6 in 30, all photons"]
# The device, the errors of its matrix's sizes and phases, and whether it is fitted. If it is not,
# the error is declared.
MEASURED = [
    *((FOUR_CLICKS, error, error, True) for error in (0.01, 0.03, 0.1)),
    (FOUR_CLICKS, 0.05, 0.1, True),
    *((SIX_PHOTONS, error, error, True) for error in (0.03, 0.1)),
    *((DeviceKind(4, 12, fewest=4, events=(20_000,)), x, x, False) for x in (0.01, 0.05, 0.1)),
]
POOR_SOURCE = 0.15  # how much lower the visibilities of its pairs are
FIRING_RATES = np.array([1, 1, 0.8, 0.8, 0.6, 0.6])
CHOSEN_INPUTS = (0, 1, 2), (1, 3, 4), (0, 2, 5)

RIVALS = {
    "uniform": UNIFORM,
    "distinguishable": boson_sampler(0),
    "mean-field": MEAN_FIELD,
    "transposed matrix": boson_sampler(transposed=True),
    "visibility 0.8": boson_sampler(0.8),
}
SAMPLERS = {**RIVALS, "greedy": greedy, "exact": boson_sampler()}


@functools.cache
def pool() -> Any:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    return multiprocessing.get_context("spawn").Pool(usable_cores())


def for_each(seeds: range, function: Callable[..., Any], *arguments: Any) -> list[Any]:
    """Returns ``function(*arguments, seed)`` for each seed."""
    return pool().map(functools.partial(function, *arguments), seeds, 1)


def judge(*job: Any, seed: int, **keywords: Any) -> gb.Report:
    return gb.validate(*job, rng=10**6 + seed, threads=1, **keywords)


def validated(sample_events: Any, device: DeviceKind, seed: int, count: int = 0) -> gb.Report:
    """Draws one data set, and returns its report under the model of identical photons."""
    matrix = gb.haar_unitary(device.modes, rng=seed)
    events = sample_events(matrix, device, count or device.events[seed % len(device.events)], seed)
    return judge(matrix, device.photons, events, seed=seed, **device.keywords(seed))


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


def true_device(device: DeviceKind, seed: int) -> list[Any]:
    report = validated(boson_sampler(), device, seed)
    visibility = np.random.default_rng([seed, 2]).uniform(0.3, 0.9)
    lower = covers(validated(boson_sampler(visibility), device, seed), visibility)
    return [*rejections(report), report.favoured != "indistinguishable", covers(report, 1), lower]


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
        print_row([name, *column_percentages(for_each(seeds, true_device, device))])


def lab_report(
    device: DeviceKind, sizes: float, phases: float, fit: bool, lower: float, seed: int
) -> tuple[gb.Report, float]:
    """Returns the report on a device with unequal detectors, and the visibility of its sound pairs.

    Its matrix is measured with errors of the `sizes` and the `phases`. The pairs of the source in
    mode 1 have visibilities that are so much `lower`.
    """
    rng, n = np.random.default_rng([seed, 3]), device.photons
    visibility, matrix = rng.uniform(0.7, 0.95), gb.haar_unitary(device.modes, rng=seed)[:, :n]
    true = device.keywords(seed, visibility)
    if (transmittance := true["noise"].transmittance) < 1:
        by_source = transmittance * rng.uniform(0.7, 1.3, n)
        true["noise"] = dataclasses.replace(true["noise"], transmittance=by_source)
    if lower:
        is_poor = np.arange(n) == 1
        true["noise"] = gb.Noise(visibilities=visibility - lower * (is_poor | is_poor[:, None]))
    declared = {"detectors": true["detectors"], "fit": True}
    efficiency = rng.uniform(0.6, 1, device.modes)
    true["detectors"] = dataclasses.replace(true["detectors"], efficiency=efficiency)
    events = gb.sample(matrix, n, shots=device.events[0], rng=seed, threads=1, **true)
    if not fit:
        declared = {**true, "matrix_error": sizes}
    measured = as_measured(matrix, sizes, phases, seed)
    return judge(measured, n, events, seed=seed, **declared), visibility


def lab_row(device: DeviceKind, sizes: float, phases: float, fit: bool, seed: int) -> list[Any]:
    """Returns one data set's entries for `print_labs`, and last its interval's half width."""
    report, visibility = lab_report(device, sizes, phases, fit, 0, seed)
    of_pairs = is_accused = np.nan
    if report.visibilities:
        _, low, high = (x[np.triu_indices(device.photons, 1)] for x in report.visibilities)
        of_pairs = np.mean((low <= visibility) & (visibility <= high))
        is_accused = any("stands out" in note for note in report.notes)
    _, low, high = report.indistinguishability
    return [*rejections(report), covers(report, visibility), of_pairs, is_accused, (high - low) / 2]


def finds_poor_source(device: DeviceKind, sizes: float, phases: float, seed: int) -> list[bool]:
    report, _ = lab_report(device, sizes, phases, True, POOR_SOURCE, seed)
    return [any("input mode 1 stands out" in note for note in report.notes)]


def lab_cells(rows: list[list[Any]]) -> list[str]:
    """Returns the percentages of some rows, and the mean of the half widths that end them."""
    half_width = np.mean([row[-1] for row in rows])
    return [*column_percentages([row[:-1] for row in rows]), f"{half_width:.3f}"]


ALARMS = "False alarms at 1%", "At 5%", "Intervals that contain the visibility"
OF_SOURCES = "That contain a pair's", "A sound source accused", "Mean half width"


def print_fits(seeds: range) -> None:
    print_header("Fitted device", "Events", *ALARMS, *OF_SOURCES)
    for name, device in FITTED.items():
        rows = for_each(seeds, lab_row, device, 0, 0, True)
        print_row([name, f"{device.events[0]:,}", *lab_cells(rows)])


def print_measured(seeds: range, cases: list[tuple[DeviceKind, float, float, bool]]) -> None:
    print_header("Device", "Errors of the matrix", *ALARMS, *OF_SOURCES, "A poor source found")
    for device, sizes, phases, fit in cases:
        name = f"{device.photons} {'clicks' if device.threshold else 'photons'} in {device.modes}"
        errors = f"{sizes:.0%}, {phases:g} rad, {'fitted' if fit else 'declared'}"
        rows, found = for_each(seeds, lab_row, device, sizes, phases, fit), ["none"]
        if fit:
            half = seeds[: 1 + (len(seeds) - 1) // 2]
            found = column_percentages(for_each(half, finds_poor_source, device, sizes, phases))
        print_row([name, errors, *lab_cells(rows), *found])


def several_inputs(are_chosen: bool, fit: bool, seed: int) -> list[Any]:
    """Returns the entries of a data set whose inputs are not equally frequent."""
    matrix, state = gb.haar_unitary(12, rng=seed), gb.Scattershot(3, len(FIRING_RATES))
    noise = gb.Noise(indistinguishability=0.9)
    events = gb.sample(matrix, state, shots=60_000, rng=seed, noise=noise, threads=1)
    chances = FIRING_RATES[events.inputs].prod(axis=1)
    if are_chosen:
        chances = (events.inputs[:, None] == CHOSEN_INPUTS).all(axis=2).any(axis=1)
    events = events[np.random.default_rng([seed, 6]).random(len(events)) < chances][:8000]
    report = judge(matrix, state, events, seed=seed, noise=None if fit else noise, fit=fit)
    _, low, high = report.indistinguishability
    return [*rejections(report), covers(report, 0.9), (high - low) / 2]


def print_several_inputs(seeds: range) -> None:
    print_header("Inputs", "Visibility", *ALARMS, "Mean half width")
    for are_chosen, fit in (False, False), (False, True), (True, False), (True, True):
        names = "three chosen ones" if are_chosen else "unequal sources"
        rows = for_each(seeds, several_inputs, are_chosen, fit)
        print_row([names, "fitted" if fit else "declared", *lab_cells(rows)])


def verdict(sampler: str, device: DeviceKind, count: int, seed: int) -> list[bool]:
    """Returns whether a data set is rejected, passes in pairs only, and passes in full."""
    text = validated(SAMPLERS[sampler], device, seed, count).verdict
    return [text.startswith(x) for x in ("NOT CONSISTENT", "CONSISTENT in", "CONSISTENT with")]


def events_to_reject(sampler: str, device: DeviceKind, seeds: range) -> str:
    """Returns the least of 10, 20, 50, ... events that reject nine data sets in ten."""
    for count in (step * 10**power for power in range(1, 6) for step in (1, 2, 5)):
        passed = 0
        for first in range(0, len(seeds), 4):
            rows = for_each(seeds[first : first + 4], verdict, sampler, device, count)
            passed += sum(not is_rejected for is_rejected, *_ in rows)
            if passed > len(seeds) // 10:
                break
        else:
            return f"{count:,}"
    return "more"


def print_power(seeds: range, rivals: list[str]) -> None:
    devices = {name: DEVICES[name] for name in ("ideal", "collision-free")}
    devices["4 in 8, transmittance 0.1, all trials"] = DeviceKind(4, 8, (0.1, 0.1))
    print_header("Events that reject it 9 times in 10", *devices)
    for name in rivals:
        print_row([name, *(events_to_reject(name, device, seeds) for device in devices.values())])


def print_classical(seeds: range, cases: list[tuple[str, DeviceKind, str]]) -> None:
    print_header(
        "Sampler", "Device", "Events", "Rejected", "Passes in pairs only", "Passes in full"
    )
    for sampler, device, name in cases:
        rows = for_each(seeds, verdict, sampler, device, 0)
        print_row([sampler, name, f"{device.events[0]:,}", *column_percentages(rows)])


def print_time(photons: int, events: int) -> None:
    matrix = gb.haar_unitary(256, rng=1)
    shots = gb.sample(matrix, photons, shots=events, rng=1).occupations
    time = seconds(lambda: gb.validate(matrix, photons, shots, rng=2))
    print(f"\n{events:,} events of {photons} photons in 256 modes are judged in {time:.1f} s")


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--sets", type=int, default=200, help="for each row of false alarms")
    parser.add_argument("--first-seed", type=int, default=30_000)
    parts = ["alarms", "fits", "measured", "inputs", "power", "classical", "time"]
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
    if "measured" in options.part:
        print_measured(seeds(options.sets // 2), MEASURED[::6] if tiny else MEASURED)
    if "inputs" in options.part:
        print_several_inputs(seeds(options.sets // 2))
    if "power" in options.part:
        print_power(seeds(20), ["uniform"] if tiny else list(RIVALS))
    if "classical" in options.part:
        print_classical(seeds(options.sets // 10), CLASSICAL[:1] if tiny else CLASSICAL)
    pool().terminate()
    if "time" in options.part:
        print_time(*((4, 100) if tiny else (16, 10_000)))


if __name__ == "__main__":
    main()
