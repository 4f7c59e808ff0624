"""The largest sizes that are accepted. The plans in `_sums` check each sum against `MAX_TERMS`."""

from . import kernel_constants
from .checks import whole_number
from .errors import InputError
from .memory import count_text

MAX_PHOTONS = kernel_constants.MAX_PHOTONS
MAX_MODES = 100_000
MAX_SHOTS = 2**63 - 1
MAX_TERMS = 1 << kernel_constants.MAX_TERM_BITS


def check_photons(photons: int, name: str = "input_state") -> None:
    """Refuses too many photons. `name` is the argument that asked for them."""
    if photons > MAX_PHOTONS:
        raise InputError(
            f"{name} has {count_text(photons)} photons, but the limit is {MAX_PHOTONS}; use fewer "
            "photons."
        )


def check_modes(modes: int) -> None:
    """Refuses too many output modes."""
    if modes > MAX_MODES:
        raise InputError(
            f"the matrix has {count_text(modes)} output modes, but the limit is {MAX_MODES:,}; "
            "use fewer modes."
        )


def check_shots(shots: object) -> int:
    """Returns the argument ``shots`` as an int, or refuses it."""
    count = whole_number("shots", shots)
    if count > MAX_SHOTS:
        raise InputError(
            f"shots is about {count_text(count)}, but the limit is 2^63 - 1; ask for fewer."
        )
    return count
