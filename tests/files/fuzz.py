"""Fuzzes the readers: each must return its result or raise InputError, and never hang.

    pip install atheris && python -m tests.files.fuzz matrix -max_total_time=600 -timeout=10

Give `events` in place of `matrix` for the other reader. The suite runs a short, seeded version.
"""

import contextlib
import gc
import inspect
import io
import sys
import tempfile
import warnings
from pathlib import Path

import atheris
import numpy as np

from gpuboson import InputError
from gpuboson._base import memory
from gpuboson._files.load_samples import read_samples
from gpuboson._files.matrix import read_matrix

from ..oracles import unitary
from . import forms, test_events, test_matrix


def matrix(data):
    found = read_matrix(io.BytesIO(data))
    assert found.ndim == 2
    assert np.isfinite(found).all()


def events(data):
    for modes in None, 6:
        with contextlib.suppress(InputError):
            assert read_samples(io.BytesIO(data), modes, None, None).modes.min(initial=0) >= -1


def instrument():
    """One by one, since an editable install hides its imports from atheris."""
    for function in gc.get_objects():
        if inspect.isfunction(function) and "/_files/" in function.__code__.co_filename:
            atheris.instrument_func(function)


def main(reader, *flags):
    def run(data):
        with contextlib.suppress(InputError):
            globals()[reader](data)

    memory.memory_bytes = lambda: 0  # a few digits can ask for billions of events
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as folder:
        texts = [form(unitary(2, 1)) for form in forms.FORMS.values()]
        if reader == "events":
            texts = ["\n".join(text.splitlines()[:6])[:200] for text in test_events.FORMS.values()]
        else:
            for name in "u.npy", "u.npz", "u.txt.gz":
                test_matrix.BINARY[name](Path(folder, name), unitary(2, 1))
        for index, text in enumerate(texts):
            Path(folder, str(index)).write_text(text)
        instrument()
        atheris.Setup([sys.argv[0], folder, "-max_len=800", *flags], run)
        atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
