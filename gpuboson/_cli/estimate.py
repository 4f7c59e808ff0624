"""``gpuboson estimate``."""

from typing import Annotated

from typer import Option

from .._base.progress import say
from .._sampling import estimate as _estimate
from .options import SamplingEngineOptions, Shots
from .parsing import parse_count, with_groups


@with_groups
def estimate(
    *,
    photons: Annotated[int, Option(metavar="N", help="The photons in a shot.")],
    modes: Annotated[int, Option("--modes", "--haar", metavar="M", help="The output modes.")],
    shots: Shots = "1",
    engine: SamplingEngineOptions,
) -> None:
    """Estimate the time and memory of a job on this machine."""
    count = parse_count("--shots", shots)
    found = _estimate.estimate(photons, modes, shots=count, **engine.keywords())
    print(f"seconds,bytes,backend\n{found.seconds:.3g},{found.bytes},{found.backend}")
    say(str(found))
