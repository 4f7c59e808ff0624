"""Random Perceval experiments, built as users build them, and Perceval's exact results for them.

``python -m tests.perceval_experiments FIRST LAST`` compares those of many seeds with ours.
"""

import collections
import contextlib
import math
import random
import sys

import perceval as pcvl
import pytest
from scipy import stats

import gpuboson as gb
from gpuboson._api import from_perceval

from .oracles import unitary

MOST_PHOTONS, MOST_MODES = 4, 8


def angle(rng):
    return rng.uniform(0, 2 * math.pi)


def mzi(rng):
    return pcvl.Circuit(2) // pcvl.BS() // pcvl.PS(angle(rng)) // pcvl.BS() // pcvl.PS(angle(rng))


def component(rng, most, depth):
    """Returns a unitary part on up to `most` modes, with circuits nested up to `depth` deep."""
    size = rng.randint(min(2, most), most)
    if depth and rng.random() < 0.6:
        return circuit(rng, size, depth - 1)
    if size == 1 or rng.random() < 0.15:
        return pcvl.PS(angle(rng))
    splitter = rng.choice([pcvl.BS.H, pcvl.BS.Rx, pcvl.BS.Ry])
    makers = [
        lambda: splitter(angle(rng), phi_tl=angle(rng), phi_br=angle(rng)),
        lambda: mzi(rng),
        lambda: pcvl.PERM(rng.sample(range(size), size)),
        lambda: pcvl.Unitary(pcvl.Matrix(unitary(size, rng.randrange(10**6)))),
    ]
    return rng.choice(makers)()


def circuit(rng, modes, depth):
    made = pcvl.Circuit(modes)
    for _ in range(rng.randint(1, 3)):
        part = component(rng, max(1, modes - rng.randint(0, 1)), depth)
        made.add(rng.randint(0, modes - part.m), part, merge=rng.random() < 0.2)
        if rng.random() < 0.1:
            made.barrier()
    if rng.random() < 0.15:
        made.inverse(v=rng.random() < 0.5, h=rng.random() < 0.5)
    return made


def mapping(rng, free, size):
    """Returns where a part goes: at an offset, or on any of the `free` modes in any order."""
    offsets = [mode for mode in free if set(range(mode, mode + size)) <= set(free)]
    if offsets and rng.random() < 0.6:
        return rng.choice(offsets)
    modes = rng.sample(free, size)
    return modes if rng.random() < 0.5 else {mode: port for port, mode in enumerate(modes)}


def fill(rng, made, depth):
    """Adds circuits, loss channels, barriers and experiments to an experiment or a processor."""
    modes = list(range(made.m))
    for _ in range(rng.randint(2, 4)):
        kind = rng.random()
        if kind < 0.15:
            made.add(rng.choice(modes), pcvl.LC(rng.uniform(0, 0.7)))
        elif kind < 0.2:
            made.add(0, pcvl.Barrier(len(modes)))
        elif kind < 0.4 and depth:
            size, heralds = rng.randint(2, len(modes)), rng.randint(0, 1)
            inner = pcvl.Experiment(size + heralds)
            if rng.random() < 0.5:
                inner = pcvl.Processor("SLOS", inner)
            fill(rng, inner, depth - 1)
            if heralds:
                inner.add_herald(rng.randint(0, size), rng.randint(0, 1))
            made.add(mapping(rng, modes, size), inner)
        else:
            part = component(rng, len(modes), depth=4)
            made.add(mapping(rng, modes, part.m), part)


def detector(rng):
    makers = [
        pcvl.Detector.threshold,
        pcvl.Detector.pnr,
        lambda: pcvl.Detector.ppnr(rng.randint(1, 4), wire_efficiency=rng.uniform(0.5, 1)),
        lambda: pcvl.Detector.ppnr(wire_efficiency=rng.uniform(0.5, 1)),
        lambda: pcvl.BSLayeredPPNR(rng.randint(1, 2)),
    ]
    return rng.choice(makers)()


def noise_model(rng):
    ranges = {
        "brightness": (0.5, 1),
        "indistinguishability": (0.3, 1),
        "g2": (0, 0.1),
        "transmittance": (0.4, 1),
        "phase_imprecision": (0.1, 0.5),
    }
    chosen = {name: rng.uniform(*ends) for name, ends in ranges.items() if rng.random() < 0.5}
    return pcvl.NoiseModel(**chosen, g2_distinguishable=rng.random() < 0.5)


def fock_state(rng, modes, photons):
    photon_modes = rng.choices(range(modes), k=photons)
    return [photon_modes.count(mode) for mode in range(modes)]


def superposed(rng, made):
    """Returns a superposition in which one term is the experiment's input, with its heralds."""
    first = made.input_state
    vector = pcvl.StateVector(first)
    for _ in range(rng.randint(1, 3)):
        other = fock_state(rng, first.m, first.n - (rng.random() < 0.3))
        vector += complex(rng.gauss(0, 1), rng.gauss(0, 1)) * pcvl.StateVector(other)
    return vector


def _attempt(rng):
    modes = rng.randint(3, 5)
    noise = noise_model(rng) if rng.random() < 0.4 else None
    if rng.random() < 0.5:
        made = pcvl.Processor("SLOS", modes, noise=noise)
    else:
        made = pcvl.Processor("SLOS", pcvl.Experiment(modes, noise=noise))
    fill(rng, made, depth=2)
    if rng.random() < 0.4:
        place = rng.choice(list(pcvl.PortLocation))
        made.add_herald(rng.randrange(modes), rng.randint(0, 1), location=place)
    if rng.random() < 0.5:
        for mode in rng.sample(range(made.circuit_size), rng.randint(1, made.circuit_size)):
            made.add(mode, detector(rng))
    if rng.random() < 0.3:
        watched = sorted(rng.sample(range(modes), 2))
        made.set_postselection(f"{watched} {rng.choice(['==', '<', '>'])} {rng.randint(1, 2)}")
    photons = rng.randint(1, 3)
    made.with_input(pcvl.BasicState(fock_state(rng, made.m_in, photons)))
    if made.input_state.n > MOST_PHOTONS or made.circuit_size > MOST_MODES:
        raise ValueError("too large")
    if rng.random() < 0.25:
        made.with_input(superposed(rng, made))
    if rng.random() < 0.5:
        made.min_detected_photons_filter(rng.randint(0, photons))
    made.compute_physical_logical_perf(rng.random() < 0.2)
    return made


def random_case(seed):
    """Returns something small to sample that keeps some shots, and Perceval's exact result for it.

    It is a ``Processor``, or an ``Experiment`` or ``ExecutionFactory`` that a ``Computer`` runs.
    """
    rng = random.Random(seed)
    while True:
        # Perceval fails to compose some mappings, and a Computer wants a filter with noise.
        with contextlib.suppress(AssertionError, ValueError):
            given, exact = _as_given(rng, _attempt(rng))
            if exact["global_perf"] > 0.02:
                return given, exact


def _as_given(rng, processor):
    kind, experiment = rng.random(), processor.experiment
    if kind < 0.7:
        return processor, processor.probs(precision=0)
    computer = pcvl.SimulatedComputer("SLOS")
    computer.noise = experiment.noise if kind < 0.85 else processor.noise
    # It gets a copy, since it sets the experiment's filter.
    exact = pcvl.ExecutionFactory(computer, experiment.copy()).probs.execute_sync(precision=0.0)
    return experiment if kind < 0.85 else pcvl.ExecutionFactory(computer, experiment), exact


def translated_probabilities(given):
    """Returns the probability that a trial of our translated job is kept as each state.

    It returns None for the sources that only sampling has.
    """
    job = from_perceval.translate(given, seed=0)
    if job.settings.first_photon_visibility < 1:
        return None
    keywords = job.settings.keywords()
    least = keywords.pop("postselect").detected[0]
    probabilities = collections.Counter()
    for pattern, probability in gb.distribution(job.matrix, job.input_state, **keywords).items():
        is_heralded = all(pattern[mode] == count for mode, count in job.heralds.items())
        meets_condition = job.condition is None or job.condition(pcvl.BasicState(list(pattern)))
        if sum(pattern) >= least and is_heralded and meets_condition:
            kept = tuple(count for mode, count in enumerate(pattern) if mode not in job.heralds)
            probabilities[kept] += probability
    return probabilities


def counts_of(states):
    """Counts Perceval's states by their tuples. Each is converted only once, as that is slow."""
    counts = collections.Counter(states)
    return collections.Counter({tuple(state): count for state, count in counts.items()})


def assert_agrees(given, exact, shots, seed):
    """Checks our job's probabilities, and then its shots, against Perceval's `exact` result."""
    distribution = {tuple(state): probability for state, probability in exact["results"].items()}
    probabilities = translated_probabilities(given)
    for state in distribution.keys() | probabilities.keys() if probabilities is not None else ():
        expected = distribution.get(state, 0) * exact["global_perf"]
        assert probabilities[state] == pytest.approx(expected, abs=1e-8), state

    found = gb.perceval.sample(given, shots, rng=seed)
    assert found.keys() == exact.keys()
    assert len(found["results"]) == shots
    counts = counts_of(found["results"])
    states = list(distribution.keys() | counts.keys())
    seen, expected = (
        [counts[one] for one in states],
        [min(1, distribution.get(one, 0)) for one in states],
    )
    assert stats.binom.cdf(seen, shots, expected).min() > 1e-9
    assert stats.binom.sf([count - 1 for count in seen], shots, expected).min() > 1e-9
    for name in exact.keys() - {"results"}:
        error = math.sqrt(max(0, 1 - exact[name]) / shots)
        assert found[name] == pytest.approx(exact[name], rel=6 * error + 3 / shots), name


if __name__ == "__main__":
    for number in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            assert_agrees(*random_case(number), shots=2000, seed=number)
        except Exception as failure:
            print(number, repr(failure)[:200], flush=True)
