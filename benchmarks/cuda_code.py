"""Prints the registers, the occupancy and the hot loop's instruction mix of the CUDA kernels.

These are read from the compiler's output, so no GPU is needed, and no time is measured.
"""

from sass import ARCHITECTURES, arithmetic_share, compile_kernels
from timing import arguments, print_header, print_row

from gpuboson._engines.cuda.layouts import Layout


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--sm", type=int, default=80, choices=ARCHITECTURES)
    options = parser.parse_args()
    print(f"sm_{options.sm}")
    print_header(
        *("Photons", "Type", "Lanes x columns", "Registers", "Spills", "Occupancy"),
        *("Arithmetic", "Hot loop"),
    )
    for single in False, True:
        for k in [24] if options.tiny else [24, 28, 32, 40, 48, 56]:
            layout = Layout.of(k, single=single)
            code = compile_kernels([layout.kernel], options.sm)
            loop = code.hot_loop()
            mix = ", ".join(f"{count} {name}" for name, count in loop.most_common(5))
            print_row(
                [
                    *(k, layout.real, f"{layout.lanes} x {layout.columns}"),
                    *(code.registers, code.spilled_bytes, f"{code.occupancy:.0%}"),
                    *(f"{arithmetic_share(loop, single):.0%}", f"{loop.total()}: {mix}"),
                ]
            )


if __name__ == "__main__":
    main()
