"""Calls the public readers on text or bytes."""

import contextlib
import tempfile
from pathlib import Path

import gpuboson as gb


@contextlib.contextmanager
def saved(content, name="file"):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        yield path


def read_matrix(content, name="file", **options):
    with saved(content, name) as path:
        return gb.load_matrix(path, **options)


def read_events(content, modes=6, layout=None, one_based=None, **options):
    with saved(content) as path:
        return gb.load_samples(path, modes=modes, layout=layout, one_based=one_based, **options)
