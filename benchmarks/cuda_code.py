"""Prints the registers and the inner loop's instruction mix of the CUDA kernels.

These are read from the compiler's output, so no GPU is needed, and no time is measured.
"""

from sass import ARCHITECTURES, Compiled, Operations, arithmetic, compile_kernel, compiler_version
from timing import arguments, print_header, print_row

from gpuboson._engines.cuda.layouts import Layout
from gpuboson._engines.cuda.modules import moments_kernel, real_name


def print_kernel(name: str, float32: bool, code: Compiled, loop: Operations) -> None:
    mix = ", ".join(f"{count} {operation}" for operation, count in loop.most_common(4))
    share = arithmetic(loop, float32) / loop.total()
    cells = code.registers, code.stack_bytes, f"{share:.0%}", f"{loop.total()}: {mix}"
    print_row([name, real_name(float32), *cells])


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--sm", type=int, default=80, choices=ARCHITECTURES)
    options = parser.parse_args()
    print(f"sm_{options.sm}, NVRTC {compiler_version()}")
    print_header("Kernel", "Type", "Registers", "Spills", "Arithmetic", "Hot loop")
    for float32 in False, True:
        code = compile_kernel(moments_kernel(float32), options.sm)
        print_kernel("Look-ahead, any size", float32, code, code.pair_loop())
        for k in [24] if options.tiny else [24, 40, 56]:
            code = compile_kernel(Layout.of(k, float32=float32).kernel, options.sm)
            print_kernel(f"Row signs, {k} photons", float32, code, code.walk_loop())


if __name__ == "__main__":
    main()
