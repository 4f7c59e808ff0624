"""Fuzzes the readers: each must return its result or raise InputError, and never hang.

    pip install atheris && python -m tests.files.fuzz matrix -max_total_time=600 -timeout=10

Give `events` in place of `matrix` for the other reader. The suite runs a short, seeded version.
"""

import contextlib
import gc
import inspect
import io
import random
import sys
import tempfile
import warnings
from pathlib import Path

import atheris
import numpy as np

import gpuboson as gb
from gpuboson._base import memory
from gpuboson._files.events.hints import EventHints
from gpuboson._files.events.load import read_samples
from gpuboson._files.matrices.interpret import MatrixHints
from gpuboson._files.matrices.load import read_matrix
from gpuboson._files.read_summary import ReadSummary

from ..oracles import unitary
from . import forms, samples_of_formats, test_events, writers

MATRIX_HINTS = [MatrixHints(), MatrixHints(parts="stacked"), MatrixHints("U", "whole", True, True)]
EVENT_HINTS = [
    EventHints(),
    EventHints(4),
    EventHints(4, "modes", False, header=True, vacuum=True),
    EventHints(None, "occupations", key="events", count=False),
    EventHints(4, columns=(0, "1"), count=-1, header=False),
]
# Files with these signatures go straight to a compiled library, which is not under test.
LIBRARY_SIGNATURES = b"MATLAB", b"\x89HDF"


def matrix(data):
    for hints in MATRIX_HINTS[0], MATRIX_HINTS[len(data) % len(MATRIX_HINTS)]:
        with contextlib.suppress(gb.InputError):
            found = read_matrix(io.BytesIO(data), "u.txt", hints, ReadSummary()).values
            assert found.ndim == 2
            assert np.isfinite(found).all()


def events(data):
    for hints in EVENT_HINTS[1], EVENT_HINTS[len(data) % len(EVENT_HINTS)]:
        with contextlib.suppress(gb.InputError):
            found = read_samples(io.BytesIO(data), "events.txt", hints, ReadSummary())
            assert found.modes.min(initial=0) >= -1
            assert found.modes.max(initial=0) < (hints.modes or np.inf)


def write_seeds(reader, folder):
    """Writes small files of every form, from which the fuzzer starts."""
    known = samples_of_formats
    if reader == "matrix":
        data, savers = unitary(2, 1), writers.MATRIX_WRITERS
        texts = [form(data) for form in forms.FORMS.values()]
        texts += [*known.OCTAVE_MATRICES, known.perceval_row(1j, 2)]
    else:
        data, savers = gb.sample(unitary(4, 1), 2, shots=10, rng=1), writers.EVENT_WRITERS
        texts = ["\n".join(text.splitlines()[:6])[:200] for text in test_events.FORMS.values()]
        texts += [known.PERCEVAL_SAMPLES, known.perceval_zipped(known.PERCEVAL_COUNTS)]
    for index, text in enumerate(texts):
        Path(folder, str(index)).write_text(text)
    for saver in savers:
        for seed in range(30):
            saver(random.Random(seed), data, Path(folder, f"{saver.__name__}{seed}"))


def instrument():
    """Instruments the functions one by one, since an editable install hides them from atheris."""
    for function in gc.get_objects():
        if inspect.isfunction(function) and "/_files/" in function.__code__.co_filename:
            atheris.instrument_func(function)


def main(reader, *flags):
    def run(data):
        if not data.startswith(LIBRARY_SIGNATURES):
            globals()[reader](data)

    with tempfile.TemporaryDirectory() as folder:
        write_seeds(reader, folder)
        memory.memory_bytes = lambda: 0  # a few digits can ask for billions of events
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", UserWarning)
        instrument()
        atheris.Setup([sys.argv[0], folder, "-max_len=1000", *flags], run)
        atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
