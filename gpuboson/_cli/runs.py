"""The commands ``run``, ``status`` and ``collect``, for jobs that are kept in a run folder."""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .._base.errors import InputError
from .._base.progress import Bar, say
from .._files.disk_errors import is_folder
from .device import DeviceOptions
from .help import engine_flag, out_flag
from .options import (
    ALGORITHM_HELP,
    InputOptions,
    MatrixOptions,
    SamplingEngineOptions,
    load_experiment,
)
from .output import LAYOUT_HELP, Destination, Layout, Out
from .parsing import parse_count, with_groups

Folder = Annotated[Path | None, Argument(metavar="DIR", help="The run folder.")]
FolderFlag = Annotated[
    Path | None, Option("--dir", metavar="DIR", help="The run folder, given as for `gpuboson run`.")
]


def _one_folder(folder: Path | None, flag: Path | None) -> Path:
    """Returns the run folder, which is given either as an argument or with --dir."""
    paths = [path for path in (folder, flag) if path is not None]
    if len(paths) != 1:
        raise InputError("name one run folder, as DIR or as --dir DIR.")
    return paths[0]


@with_groups
def run(
    *,
    source: MatrixOptions,
    photons: InputOptions,
    folder: Annotated[Path, out_flag("--dir", metavar="DIR", help="The run folder.")],
    shots: Annotated[
        str | None,
        Option(
            metavar="N",
            help="How many shots. It may be changed later.  [default: the folder's]",
        ),
    ] = None,
    seed: Annotated[
        int | None,
        Option(
            metavar="S", help="The seed of the shots.  [default: the folder's, or a random one]"
        ),
    ] = None,
    shard: Annotated[
        str, Option(metavar="I/N", help="Draw only part I of N parts, numbered from 0.")
    ] = "0/1",
    scheduler: Annotated[
        str | None,
        engine_flag(metavar="ADDRESS_OR_FILE", help="Spread the work over a Dask cluster."),
    ] = None,
    layout: Layout = "modes",
    device: DeviceOptions,
    engine: SamplingEngineOptions,
    algorithm: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help=f"{ALGORITHM_HELP}  [default: the folder's, or that of `gpuboson sample`]",
        ),
    ] = None,
) -> None:
    """Draw shots into a folder, so that the job can resume.

    After any failure, the same command finishes the job.

    Examples:
        gpuboson run chip.xlsx -n 4 --shots 1e4 --dir job
        gpuboson run --dir job --shots 3e4
    """
    from .._runs.run import run

    if not (part := re.fullmatch(r"(\d{1,9})/(\d{1,9})", shard.strip())):
        raise InputError(f"--shard must be I/N, but is {shard!r}; the first of four is 0/4.")
    resume = source == MatrixOptions() and photons == InputOptions() and is_folder(folder)
    if resume and photons.nearest_isometry:
        raise InputError("--nearest-isometry needs the matrix; to resume the job, drop the flag.")
    matrix, state = (None, None) if resume else load_experiment(source, photons, device.settings())
    run_status = run(
        matrix,
        state,
        dir=folder,
        shots=None if shots is None else parse_count("--shots", shots),
        rng=seed,
        shard=(int(part[1]), int(part[2])),
        client=scheduler,
        algorithm=algorithm,
        progress=True,
        format=layout,
        **device.keywords(),
        **engine.keywords(),
    )
    say(f"{folder} holds {run_status.done:,} of {run_status.shots:,} shots")


def status(folder: Folder = None, flag: FolderFlag = None) -> None:
    """Show the progress of a run.

    It lists the shots that are done, missing and damaged, the rate and the time left.

    Examples:
        gpuboson status job
    """
    from .._runs.collect import status

    print(status(_one_folder(folder, flag)))


def collect(
    folder: Folder = None,
    flag: FolderFlag = None,
    out: Out = None,
    partial: Annotated[
        bool, Option("--partial", help="Accept an unfinished run, and use its shots so far.")
    ] = False,
    layout: Annotated[
        str | None,
        out_flag(
            "--format", metavar="modes|occupations", help=f"{LAYOUT_HELP}  [default: the run's]"
        ),
    ] = None,
) -> None:
    """Merge a run's shots into one file, in order.

    Examples:
        gpuboson collect job -o shots.npz
    """
    from .._runs import collect as reading
    from .._runs.manifest import read_manifest

    folder = _one_folder(folder, flag)
    if out is not None:
        run_status = reading.collect(folder, out, partial=partial, format=layout)
    else:
        manifest = read_manifest(folder)
        with Destination(None, layout or manifest.fields["csv_format"]) as destination:
            run_status, batches = reading.read_run(manifest, partial)
            destination.write(batches, Bar("", 1, enabled=False))
    say(f"collected {run_status.done:,} of {run_status.shots:,} shots")
