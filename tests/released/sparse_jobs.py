"""Jobs with zeros or few inputs, for which 0.1.0 used Glynn's formula. Later versions may sweep.

With 0.1.0 installed, and tests/ on PYTHONPATH, this wrote 0.1.0/sparse_shots.json:

    python -P -m released.sparse_jobs FILE
"""

import sys
from pathlib import Path

import numpy as np
import scipy.linalg

import gpuboson as gb

from .jobs import NOISE, dense, job, mesh
from .make import as_plain_data, write_json

MESH = mesh(44, 4)
STRIDE = np.arange(44) * 17 % 44
UNEQUAL = 0.92 + 0.08 * np.sin(np.arange(62) ** 2)
BLOCKS = scipy.linalg.block_diag(dense(20, 15), mesh(6, 2), dense(3, 2))

# Keywords of `sample`. The names are keys of the pinned file, and so cannot change.
JOBS = {
    "mesh": job(MESH, 24, 6, 1),
    "mesh, renumbered": job(MESH[STRIDE][:, STRIDE[::-1]], [1, 0] * 22, 6, 2),
    "mesh, bunched": job(mesh(24, 2), [3, 0, 1] * 8, 4, 3),
    "mesh, with rounding for zeros": job(MESH + 1e-17 * dense(44, 44), [1, 0] * 22, 4, 4),
    "two inputs": job(dense(100, 2), [13, 13], 6, 5),
    "four inputs": job(dense(40, 4), [9, 3, 7, 5], 6, 6),
    "blocks": job(BLOCKS, None, 6, 7),
    "blocks, with loss": job(BLOCKS, None, 10, 8, noise=gb.Noise(transmittance=0.9)),
    "blocks, scattershot": job(BLOCKS, gb.Scattershot(21), 10, 9),
    "mesh, scattershot": job(MESH, gb.Scattershot(22), 6, 10),
    "mesh, noisy": job(MESH, 26, 8, 11, noise=NOISE, detectors=gb.Detectors(0.95, 0.01, True)),
    "mesh, lossy inputs": job(MESH * np.linspace(0.85, 1, 44), 24, 6, 12, lossy=True),
    "unlike detectors": job(mesh(62, 3), [1, 0] * 31, 3, 13, detectors=gb.Detectors(UNEQUAL)),
    "mesh, post-selected": job(
        MESH, [1, 0] * 22, 4, 14, postselect=gb.PostSelect(heralds={3: 1, 9: 0})
    ),
}

if __name__ == "__main__":
    assert gb.__version__ == "0.1.0"
    shots = {name: as_plain_data(gb.sample(**keywords)) for name, keywords in JOBS.items()}
    write_json(Path(sys.argv[1]), {"jobs": shots})
