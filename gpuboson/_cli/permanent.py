"""``gpuboson permanent``."""

from .._base import limits
from .._laws import permanents
from .options import EngineOptions, MatrixOptions
from .parsing import with_groups


@with_groups
def permanent(*, source: MatrixOptions, engine: EngineOptions) -> None:
    """Compute the permanent of a square matrix."""
    source.check()
    if source.haar is not None:
        limits.check_terms(2 ** (source.haar - 1), f"--haar {source.haar}", "use at most 63")
    value = complex(permanents.permanent(source.load(), progress=True, **engine.keywords()))
    print(f"real,imag\n{value.real!r},{value.imag!r}")
