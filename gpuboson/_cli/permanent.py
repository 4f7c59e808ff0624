"""The command ``gpuboson permanent``, which prints only the digits that are reliable."""

import math
from decimal import Decimal

from .._base.progress import say
from .._exact import permanents
from .._sums.stack_plan import check_dense_permanent
from .options import EngineOptions, MatrixOptions
from .parsing import with_groups


@with_groups
def permanent(*, source: MatrixOptions, engine: EngineOptions) -> None:
    """Print the permanent of a square matrix, rounded to its reliable digits.

    Examples:
        gpuboson permanent chip.xlsx
    """
    source.check()
    if source.haar is not None:
        check_dense_permanent(source.haar, f"--haar {source.haar}")
    matrix = source.load()
    value, error = permanents.permanent(
        matrix, progress=True, return_error=True, **engine.keywords()
    )
    imag = reliable_digits(value.imag, error if matrix.imag.any() else 0)
    print(f"real,imag\n{reliable_digits(value.real, error)},{imag}")
    if error:
        say(f"estimated rounding error: at most {error:.1e}")


def reliable_digits(value: float, error: float) -> str:
    """Returns a number as text whose last digit is off by less than 1, given its `error`.

    A rounded number always has an exponent, so that a large one is not taken for an exact integer.
    """
    if not error or not math.isfinite(value):
        return repr(float(value))
    last_place = math.ceil(math.log10(2 * min(float(error), 1e307)))
    digits = round(Decimal(float(value)).scaleb(-last_place))
    return f"{Decimal(digits).scaleb(last_place):e}"
