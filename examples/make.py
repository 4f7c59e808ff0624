"""Makes the tutorial's files. They are simulated, and stand in for a lab's measurements.

The lab's device has an imperfection that no file declares: its detectors are unequal.
"""

import json
from pathlib import Path

import numpy as np
import openpyxl

import gpuboson as gb

MODES = 8
VISIBILITIES = [
    [1, 0.94, 0.72, 0.92],
    [0.94, 1, 0.70, 0.93],
    [0.72, 0.70, 1, 0.71],
    [0.92, 0.93, 0.71, 1],
]
EFFICIENCY = [0.6, 0.9, 0.7, 0.95, 0.8, 0.9, 0.65, 0.85]


def write_chip(path: Path) -> None:
    """Writes a random unitary as two sheets, of amplitudes and of phases."""
    unitary = gb.haar_unitary(MODES, rng=1)
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for name, part in ("amplitude", abs(unitary)), ("phase", np.angle(unitary)):
        sheet = workbook.create_sheet(name)
        sheet.append(["", *(f"in{mode}" for mode in range(MODES))])
        for mode, row in enumerate(part.round(8).tolist()):
            sheet.append([f"out{mode}", *row])
    workbook.save(path)


def write_counts(path: Path, chip: Path) -> None:
    """Writes how often each pattern of four clicks occurred, in 20,000 such events."""
    events = gb.sample(
        gb.load_matrix(chip),
        4,
        shots=20_000,
        rng=1,
        noise=gb.Noise(transmittance=0.3, visibilities=VISIBILITIES),
        detectors=gb.Detectors(efficiency=EFFICIENCY, threshold=True),
        postselect=gb.PostSelect(detected=4),
    )
    counts = {"".join(map(str, pattern)): count for pattern, count in events.counts().items()}
    path.write_text(json.dumps(counts, indent=1) + "\n")


if __name__ == "__main__":
    folder = Path(__file__).parent
    write_chip(folder / "chip.xlsx")
    np.savetxt(folder / "visibilities.csv", VISIBILITIES, fmt="%.2f", delimiter=",")
    write_counts(folder / "counts.json", folder / "chip.xlsx")
