"""``gpuboson run``, ``status`` and ``collect``."""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .._base.errors import InputError
from .._base.progress import Bar, say
from .._files.disk_errors import patiently
from .device import DeviceOptions
from .options import InputOptions, Layout, MatrixOptions, SamplingEngineOptions, load_experiment
from .output import Destination
from .parsing import parse_count, with_groups

Folder = Annotated[Path, Argument(metavar="DIR", help="The run folder.")]


@with_groups
def run(
    *,
    source: MatrixOptions,
    photons: InputOptions,
    folder: Annotated[Path, Option("--dir", metavar="DIR", help="The run folder.")],
    shots: Annotated[
        str | None,
        Option(
            metavar="N",
            help="The goal. It may be raised or lowered later.  [default: the folder's]",
        ),
    ] = None,
    seed: Annotated[
        int | None, Option(metavar="S", help="[default: the folder's, or a fresh one]")
    ] = None,
    shard: Annotated[str, Option(metavar="I/N", help="Make only part I of N, from 0.")] = "0/1",
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS_OR_FILE", help="Spread the work over a Dask cluster.")
    ] = None,
    layout: Layout = "modes",
    device: DeviceOptions,
    engine: SamplingEngineOptions,
) -> None:
    """Sample into a folder. After any failure, the same command finishes the job."""
    from .._runs.run import run

    if not (part := re.fullmatch(r"(\d{1,9})/(\d{1,9})", shard.strip())):
        raise InputError(f"--shard must be I/N, but is {shard!r}; the first of four is 0/4.")
    resume = source == MatrixOptions() and photons == InputOptions() and patiently(folder.is_dir)
    matrix, state = (None, None) if resume else load_experiment(source, photons, device.settings())
    found = run(
        matrix,
        state,
        dir=folder,
        shots=None if shots is None else parse_count("--shots", shots),
        rng=seed,
        shard=(int(part[1]), int(part[2])),
        client=scheduler,
        progress=True,
        format=layout,
        **device.keywords(),
        **engine.keywords(),
    )
    say(f"{folder} holds {found.done:,} of {found.shots:,} shots")


def status(folder: Folder) -> None:
    """Show a run's shots done, missing and damaged, its rate and its time left."""
    from .._runs.collect import status

    print(status(folder))


def collect(
    folder: Folder,
    out: Annotated[
        Path | None, Option(metavar="FILE", help=".npz or .csv.  [default: CSV on standard output]")
    ] = None,
    partial: Annotated[
        bool, Option("--partial", help="Take the shots that an unfinished run has.")
    ] = False,
    layout: Annotated[
        str | None, Option("--format", metavar="modes|occupations", help="[default: as in run]")
    ] = None,
) -> None:
    """Merge a run's shots into one file, in order."""
    from .._runs import collect as reading
    from .._runs.manifest import read_manifest

    if out is not None:
        found = reading.collect(folder, out, partial=partial, format=layout)
    else:
        manifest = read_manifest(folder)
        with Destination(None, layout or manifest.fields["csv_format"]) as destination:
            found, batches = reading.read_run(manifest, partial)
            destination.write(batches, Bar("", 1, enabled=False))
    say(f"collected {found.done:,} of {found.shots:,} shots")
