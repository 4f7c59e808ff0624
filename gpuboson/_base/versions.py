"""The versions of the stored formats that hold a job: sample files, run folders and pickles.

They share one sequence of versions. Each stored field declares the first version that has it, and
a file takes the highest version among the fields that it uses. So an older gpuboson reads every
file that it can understand, and refuses the others by their version.

    1 (gpuboson 0.1.0)  the first fields
    2 (gpuboson 0.2.0)  visibilities, overlaps, pixels, detected; samples without a count of trials
    3 (gpuboson 0.3.0)  an algorithm other than B; a stack of matrices
    4 (gpuboson 0.3.0)  photon_numbers; a Superposition
"""

from .errors import InputError

FIRST_VERSION = 1
STACK_VERSION = 3
NEWEST_VERSION = 4


def check_readable(what: str, version: int, newest: int = NEWEST_VERSION) -> None:
    """Refuses something stored whose `version` is past `newest`. `what` begins the message."""
    if version > newest:
        raise InputError(
            f"{what} has format version {version}, and this gpuboson reads up to {newest}; "
            "upgrade gpuboson."
        )
