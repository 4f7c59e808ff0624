"""Times gpuboson and its peers (Perceval, Piquasso and The Walrus), and prints the ratios.

Both sides get the same matrices and cores. A job is timed in each way that a peer offers, down to
its bare kernels, and the fastest counts. The ratio to the usual call is printed beside it. Each
peer's result is checked against ours once, outside the timing. Sizes are photons/modes.
"""

from collections.abc import Callable
from importlib.metadata import version

import exqalibur
from comparisons import device_shots, distributions, ideal_shots, moments, permanents
from comparisons.case import Case, Times, cards, measure
from timing import arguments, machine, print_header, print_row

from gpuboson._base.cores import usable_cores


def tables(tiny: bool) -> dict[str, list[Callable[[], Case]]]:
    """Returns what makes each case, under a heading that says what a time is for."""

    def size(full: int, small: int) -> int:
        return small if tiny else full

    lossy = {"transmittance": 0.7, "indistinguishability": 0.9}
    return {
        "One shot, permanent or probability, without set-up": [
            lambda: ideal_shots.one_matrix(4, 16, "Perceval", size(400_000, 100)),
            lambda: ideal_shots.one_matrix(10, 100, "Perceval", size(20_000, 10)),
            lambda: ideal_shots.one_matrix(size(20, 16), 256, "Perceval", size(24, 2)),
            lambda: ideal_shots.one_matrix(size(24, 8), 256, "Perceval", 1),
            lambda: ideal_shots.one_matrix(size(24, 12), size(24, 12), "Piquasso", size(10, 2)),
            lambda: ideal_shots.half_filled(size(16, 6), size(4000, 20), size(200, 10)),
            lambda: ideal_shots.half_filled(size(24, 8), size(100, 20), size(16, 10)),
            lambda: device_shots.as_backend(size(20, 6), 256, size(24, 5)),
            lambda: permanents.large(size(26, 8)),
            lambda: permanents.many_probabilities(12, 144, size(10_000, 20)),
        ],
        "One call, with set-up": [
            lambda: device_shots.noisy(4, 16, size(100_000, 100), device_shots.SOURCE, "noisy"),
            lambda: device_shots.noisy(
                size(20, 6), 60, size(1000, 10), lossy, "transmittance 0.7, V = 0.9"
            ),
            lambda: ideal_shots.new_matrices(4, 8, 10, size(1000, 5)),
            lambda: permanents.one_probability(6, size(1000, 5)),
            lambda: permanents.small(8, size(5000, 5)),
            lambda: distributions.table(4, 12, size(300, 2)),
            lambda: distributions.table(size(6, 2), 16, size(20, 2)),
            lambda: distributions.dictionary(size(6, 2), 16, size(5, 2)),
        ],
        "One matrix of a stack, with set-up": [
            lambda: distributions.stack_of_tables(3, 10, size(3000, 5)),
            lambda: distributions.stack_of_tables(size(5, 2), 20, size(200, 5)),
            lambda: ideal_shots.stack_of_shots(4, 8, 10, size(3000, 5)),
            lambda: ideal_shots.stack_of_shots(size(15, 6), 30, 50, size(20, 2)),
            lambda: moments.stack_of_moments(4, 12, size(10_000, 5)),
            lambda: permanents.stack_of_permanents(8, size(5000, 5)),
        ],
    }


def variant_cells(case: Case, times: Times) -> list[str]:
    mixed, cuda = times.variants.get("mixed"), times.variants.get("cuda")
    cells = [times.ratio(mixed) if mixed else "", "" if cards() else "no GPU"]
    if cuda:
        share = case.arithmetic / cuda / sum(card.peak() for card in cards())
        cells[1] = f"{times.ratio(cuda)}, {share:.0%} of peak"
    return cells


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rounds", type=int, default=7, help="slow rows may run fewer")
    parser.add_argument(
        "--only", type=int, nargs="+", metavar="ROW", help="counted from 0; 5 and 6 have m = 2n"
    )
    parser.add_argument("--every-call", action="store_true", help="print the slower calls too")
    options = parser.parse_args()
    exqalibur.Config.compute_max_thread_count = usable_cores()
    packages = "perceval-quandela", "piquasso", "thewalrus"
    print(f"{machine()};", ", ".join(f"{name} {version(name)}" for name in packages))
    print("GPUs:", ", ".join(map(str, cards())) or "none, so the CUDA engine is not timed")
    first_row = 0
    for heading, makers in tables(options.tiny).items():
        # Only the first table has cases in mixed precision or on a GPU.
        variants = ["Mixed", "CUDA"] if first_row == 0 else []
        print_header(heading, *Times.HEADER, *variants, *["Every call, ms"] * options.every_call)
        for row, make in enumerate(makers, first_row):
            if options.only and row not in options.only:
                continue
            case = make()
            times = measure(case, 1 if options.tiny else options.rounds)
            cells = [case.name, *times.cells(), *(variant_cells(case, times) if variants else [])]
            print_row(cells + [times.every_call()] * options.every_call)
        first_row += len(makers)


if __name__ == "__main__":
    main()
