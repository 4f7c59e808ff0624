"""``gpuboson sample``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from .._progress import Bar
from .._sampler import Sampler, check_shots
from .options import (
    EngineOptions,
    InputOptions,
    MatrixOptions,
    load_experiment,
    parse_count,
    with_groups,
)
from .output import Destination, refuse_to_overwrite, say


@with_groups
def sample(
    *,
    source: MatrixOptions,
    photons: InputOptions,
    shots: Annotated[str, Option(metavar="N", help="How many, such as 1000 or 1e6.")] = "1",
    seed: Annotated[
        int | None, Option(metavar="S", help="Fixes the shots.  [default: a fresh one, shown]")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help=".npz or .csv.  [default: CSV on standard output]")
    ] = None,
    layout: Annotated[
        str, Option("--format", metavar="modes|occupations", help="The columns of the CSV.")
    ] = "modes",
    engine: EngineOptions,
) -> None:
    """Draw exact Boson Sampling shots."""
    count = check_shots(parse_count("--shots", shots))
    refuse_to_overwrite(out, [source.matrix])
    with Destination(out, layout) as destination:
        sampler = Sampler(*load_experiment(source, photons), rng=seed, **engine.keywords())
        say(f"seed: {sampler.seed}")
        with Bar("sampling", count) as bar:
            destination.write(sampler._batches(count, bar.update), bar)
