"""``gpuboson permanent``."""

from .._laws import permanents
from .._sums.stack_plan import check_dense_permanent
from .options import EngineOptions, MatrixOptions
from .parsing import with_groups


@with_groups
def permanent(*, source: MatrixOptions, engine: EngineOptions) -> None:
    """Print the permanent of a square matrix.

    Examples:
        gpuboson permanent chip.xlsx
    """
    source.check()
    if source.haar is not None:
        check_dense_permanent(source.haar, f"--haar {source.haar}")
    value = complex(permanents.permanent(source.load(), progress=True, **engine.keywords()))
    print(f"real,imag\n{value.real!r},{value.imag!r}")
