"""The command ``gpuboson probability``, which gives the exact probabilities of outcomes."""

from typing import Annotated

import numpy as np
from typer import Option

from .._api.samples import Samples
from .._base.checks import check_mode_numbers
from .._base.errors import InputError
from .._base.progress import Bar, say
from .._base.text import counted
from .._exact import probability as _probability
from .._model.apparatus import Scattershot
from .._model.arguments import check_input_state
from .._model.occupations import modes_of, photons_of
from .._model.shots import JobDescription
from .._model.superposition import Superposition
from .device import DeviceOptions
from .events import EventOptions, EventsAndJob, EventsFile, load_with_events, with_job
from .options import EngineOptions, InputOptions, MatrixOptions, load_matrix_for
from .output import Destination, Layout, Out, refuse_to_overwrite
from .parsing import parse_counts, with_groups


@with_groups
def probability(
    *,
    source: MatrixOptions,
    samples: EventsFile = None,
    output: Annotated[
        str | None,
        Option(
            metavar="1,0,2,0",
            help="One outcome in place of EVENTS: the number of photons in each output mode.",
        ),
    ] = None,
    output_modes: Annotated[
        str | None,
        Option(metavar="0,2,2", help="One outcome, as each photon's output mode, numbered from 0."),
    ] = None,
    photons: InputOptions,
    events: EventOptions,
    device: DeviceOptions,
    out: Out = None,
    layout: Layout = "modes",
    engine: EngineOptions,
) -> None:
    """Print the probability of an outcome, or of each event in a file.

    Post-selection that is stored in the file is not applied, unless you give a flag for one of
    the rules under Selection.

    Examples:
        gpuboson probability chip.xlsx -n 3 --output-modes 0,2,2
        gpuboson probability chip.xlsx shots.csv -n 4
    """
    refuse_to_overwrite(out, [*source.files(), *device.files(), samples])
    with Destination(out, layout) as destination:
        if output is None and output_modes is None:
            job = load_with_events(source, photons, samples, events, device)
        elif samples is None and None in (output, output_modes):
            matrix = load_matrix_for(source, photons)
            job = with_job(_one_outcome(output, output_modes, len(matrix)), matrix, photons, device)
        else:
            raise InputError("give only one of a file of events, --output and --output-modes.")
        keywords = job.settings.keywords()
        if job.settings.postselect._has_rules and not device.selects:
            say("note: these are the probabilities before post-selection.")
            del keywords["postselect"]
        job.shots.probabilities = _probability.probability(
            job.matrix, job.state, job.shots, progress=True, **keywords, **engine.keywords()
        )
        _note_other_photon_numbers(job)
        destination.write(iter([job.shots]), Bar("", 1, enabled=False))


def _one_outcome(output: str | None, output_modes: str | None, mode_count: int) -> Samples:
    """Returns the outcome that one of the two flags gives."""
    if output is None:
        photon_modes = parse_counts("--output-modes", output_modes or "")
        check_mode_numbers("--output-modes", photon_modes, mode_count, "output")
        modes = np.sort(np.array([photon_modes], np.int32))
    else:
        occupations = parse_counts("--output", output)
        if len(occupations) != mode_count:
            raise InputError(
                f"--output has {len(occupations)} modes, but the matrix has {mode_count}; give one "
                "occupation for each output mode. If this is a list of modes, use --output-modes."
            )
        modes = modes_of(np.array([occupations]), 1025)
    return Samples(JobDescription(mode_count), modes, None, None, None, 1)


def _note_other_photon_numbers(job: EventsAndJob) -> None:
    """Explains probabilities that are 0 because of a wrong input, or of undeclared loss."""
    if not job.settings.ideal or isinstance(job.state, Scattershot | Superposition):
        return
    photons = int(check_input_state(job.state, job.matrix.shape[1]).sum())
    others = int(np.count_nonzero(photons_of(job.shots.modes) != photons))
    if others:
        say(
            f"note: the probability is 0 for {counted(others, 'outcome')} without the input's "
            f"{counted(photons, 'photon')}. Check the input, or describe the loss with --lossy, "
            "--transmittance or --efficiency."
        )
