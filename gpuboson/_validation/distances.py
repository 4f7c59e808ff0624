"""How far the events are from the model, and how far the model's own events would be."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from .._base.errors import InputError
from .._base.progress import no_progress
from .._base.types import Floats
from .._exact.reports import log_reports, report_work
from .._exact.stacks import Outcomes
from .._model.apparatus import PostSelect
from .._model.experiment import Experiment
from .._model.features import feature_set
from .counted_outcomes import CountedOutcomes, input_count, table_work
from .data import Resources, ValidationData
from .events import Events, hides_collisions
from .hypotheses import MODEL, LeftOut
from .likelihoods import Likelihoods
from .report import Distance
from .statistics import MIN_VALUES_FOR_MEAN, NORMAL_QUANTILE

# With these alone, the score `ideal` is an event's probability before post-selection.
_IDEAL_SCORE_FEATURES = feature_set(
    "lossy scattershot brightness transmittance",
    "efficiency collision_free min_photons heralds detected",
)
_MAX_OUTCOMES = 200_000
_MIN_RUNS, _MAX_RUNS, _SIMULATED_CELLS = 30, 400, 1e6  # of the simulated runs
_MAX_REPORTS, _WORK_PER_REPORT = 300, 2e6  # of the probabilities of a large, imperfect device


def distances(data: ValidationData, resources: Resources) -> dict[str, Distance]:
    """Returns the distances that the work allows, from the events that no fit has used.

    The total variation and the fidelity need the full distribution. The cross-entropy needs only
    the probabilities of some events.
    """
    if not len(data.events):
        return {}
    events = data.given[data.held_out]
    with contextlib.suppress(LeftOut, InputError):  # the selection keeps too little, for one
        if _is_small(data.model, events) and table_work(data.model, events) <= resources.work:
            table = CountedOutcomes(data.model, events, resources.selector)
            return _from_table(data, table, resources.rng)
        if (logs := _log_probabilities(data, resources)) is not None:
            observed, reference = logs
            # The interval allows for the error of the expected value too.
            spread = reference.std() * math.sqrt(1 + len(observed) / len(reference))
            return {"cross_entropy": _cross_entropy(observed, -reference.mean(), spread)}
    return {}


def _is_small(model: Experiment, events: Events) -> bool:
    """Whether the outcomes of the events' sizes are few enough to be compared one by one."""
    m, photons = model.modes, min(int(events.sizes.max()), model.photons)
    outcomes = math.comb(m + photons, photons)
    if hides_collisions(model):
        outcomes = sum(math.comb(m, clicks) for clicks in range(photons + 1))
    return outcomes * input_count(events) <= _MAX_OUTCOMES


def _from_table(
    data: ValidationData, table: CountedOutcomes, rng: np.random.Generator
) -> dict[str, Distance]:
    """Returns all three distances. With scattershot, each is given the events' inputs."""
    total = table.counts.sum() + table.unlisted
    model = table.probabilities * table.events_of_input / total
    observed = table.counts / total
    # The errors of a fit move the model from the device, as if the events were fewer.
    cells, fit = max(1, int(np.count_nonzero(model * total > 1))), data.fitted_on
    excess = min(fit.parameters, cells) / fit.effective_size if fit else 0.0
    runs = int(np.clip(_SIMULATED_CELLS / len(model), _MIN_RUNS, _MAX_RUNS))

    def figures(shares: Floats) -> Floats:
        """Returns (2, ...): the total variation, with any unlisted events, and the fidelity."""
        overlaps = np.minimum(shares, model), np.sqrt(shares * model)
        return np.array([1 - overlaps[0].sum(axis=-1), overlaps[1].sum(axis=-1)]).clip(0, 1)

    def simulated(shares: Floats, share_of_events: float) -> Floats:
        parts = []
        for part in np.split(shares, table.starts[1:]):
            count = max(1, round(part.sum() * total * share_of_events))
            draws = rng.multinomial(count, part / max(part.sum(), 1e-300), runs)
            parts.append(draws * (part.sum() / count))
        return figures(np.hstack(parts))

    of_model = simulated(model, 1 / (1 + total * excess / cells))
    errors = np.maximum(of_model.std(axis=1), simulated(observed, 1).std(axis=1))
    half_widths = NORMAL_QUANTILE * errors
    found = {
        name: Distance(x, max(0.0, x - half), min(1.0, x + half), expected)
        for name, x, half, expected in zip(
            ("total_variation", "fidelity"),
            *(x.tolist() for x in (figures(observed), half_widths, of_model.mean(axis=1))),
            strict=True,
        )
    }
    logs = np.log(table.probabilities, where=model > 0, out=np.zeros(len(model)))
    entropy = -float(model @ logs) / model.sum()
    of_events = np.append(np.where(model > 0, logs, -np.inf), -np.inf).repeat(
        [*table.counts.astype(int), table.unlisted]
    )
    spread = math.sqrt(model @ (logs + entropy) ** 2)
    return {**found, "cross_entropy": _cross_entropy(of_events, entropy + excess / 2, spread)}


def _cross_entropy(logs: Floats, expected: float, spread: float) -> Distance:
    """Returns the mean of minus the events' `logs`. `spread` is that of the model's own."""
    if not np.isfinite(logs).all():
        return Distance(math.inf, math.inf, math.inf, float(expected))
    estimate = -float(logs.mean())
    half_width = NORMAL_QUANTILE * float(max(logs.std(), spread)) / math.sqrt(len(logs))
    return Distance(estimate, estimate - half_width, estimate + half_width, float(expected))


def _log_probabilities(data: ValidationData, resources: Resources) -> list[Floats] | None:
    """Returns the model's log-probabilities of some events and of some exact samples, or None."""
    model, settings = data.model, data.model.settings
    is_selective = settings.postselect._has_rules
    if MODEL not in data.references or (is_selective and settings.scattershot):
        return None
    if data.allowance.damping < 1:  # the samples are not those of the declared matrix
        return None
    sets = data.events, data.references[MODEL]
    if settings.features <= _IDEAL_SCORE_FEATURES and "permanents" not in data.missing:
        # Only the events before the first one without a probability are a random sample.
        logs = [data.scores[name].ideal for name in ("observed", MODEL)]
        logs = [x[: np.append(np.isnan(x), True).argmax()] for x in logs]
    else:
        unselected = model.with_settings(postselect=PostSelect())
        typical = Events.joined([x[:3] for x in sets])
        permanents = Likelihoods(model, resources.selector, math.inf).work(typical.sizes).mean()
        work = report_work(unselected, Outcomes(typical.modes, typical.inputs)) / len(typical)
        count = min(_MAX_REPORTS, int(resources.work / 3 / (_WORK_PER_REPORT + permanents + work)))
        if count < MIN_VALUES_FOR_MEAN:
            return None
        logs = [
            log_reports(unselected, Outcomes(x.modes, x.inputs), resources.selector, no_progress)
            for x in (sets[0][:count], sets[1][: 2 * count])
        ]
    if min(map(len, logs)) < MIN_VALUES_FOR_MEAN:
        return None
    if data.unreportable:
        logs[0] = np.append(logs[0], -np.inf)
    return [x - math.log(data.acceptance[MODEL]) for x in logs]
