"""Wrote the folder 0.1.0, with that version (commit d2a6010) installed. Its files never change.

    python -P -m released.make FOLDER    # with tests/ on PYTHONPATH

To stop a run within a sum, it reaches into that version's private modules.
"""

import contextlib
import json
import pickle
import sys
from pathlib import Path
from unittest import mock

import gpuboson as gb

from . import interface
from .jobs import JOBS, LONG_SHOT, STORED, algorithm_a_shots, perceval_shots


def as_plain_data(samples):
    arrays = {name: getattr(samples, name) for name in ("modes", "probabilities", "inputs")}
    lists = {name: None if array is None else array.tolist() for name, array in arrays.items()}
    return {**lists, "trials": samples.trials}


def write_json(path, tables):
    """One line for each entry of each table."""
    parts = []
    for name, table in tables.items():
        if isinstance(table, dict):
            lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in table.items()]
            parts.append(f"{json.dumps(name)}: {{\n" + ",\n".join(lines) + "\n}")
        else:
            parts.append(f"{json.dumps(name)}: {json.dumps(table)}")
    path.write_text("{\n" + ",\n".join(parts) + "\n}\n")


def stop_within_the_last_sum(folder, precision):
    from gpuboson._engines.cpu import CpuEngine
    from gpuboson._runs import schedule

    real_sum, pieces = CpuEngine._sum, []

    def interrupted_sum(engine, rows, orders, terms, *more):
        if rows.shape[2] == LONG_SHOT["input_state"]:
            pieces.append(terms)
        if len(pieces) > 1:
            raise KeyboardInterrupt
        return real_sum(engine, rows, orders, terms, *more)

    with (
        mock.patch.object(CpuEngine, "_sum", interrupted_sum),
        mock.patch.object(schedule, "task_seconds", lambda unsent, *_: 0.6 * unsent),
        contextlib.suppress(KeyboardInterrupt),
    ):
        gb.run(**LONG_SHOT, dir=folder, threads=1, precision=precision)
    assert gb.status(folder).stage[0] == LONG_SHOT["input_state"]


def main(folder):
    assert gb.__version__ == "0.1.0"
    folder.mkdir(exist_ok=True)
    results = {name: gb.sample(**job) for name, job in {**JOBS, "long shot": LONG_SHOT}.items()}
    shots = {name: as_plain_data(samples) for name, samples in results.items()}
    shots |= {"Perceval": perceval_shots(), "Algorithm A": algorithm_a_shots().tolist()}
    write_json(folder / "shots.json", shots)
    write_json(folder / "interface.json", interface.describe())

    for name in STORED:
        results[name].save(folder / f"{name}.npz")
        for layout in "modes", "occupations":
            results[name].save(folder / f"{name}-{layout}.csv", format=layout)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(results[name], protocol=4))
        gb.run(**JOBS[name], dir=folder / f"{name}-run", shard=(0, 2))
    with_gaps = gb.load_samples(folder / "ideal-run", partial=True)
    with_gaps.save(folder / "gaps.npz")
    with_gaps.occupations  # noqa: B018 (a cached property becomes part of the pickle)
    (folder / "gaps.pickle").write_bytes(pickle.dumps(with_gaps, protocol=4))

    impatient = gb.PostSelect(collision_free=True, max_trials=3)
    with contextlib.suppress(gb.InputError):
        gb.run(**{**JOBS["post-selected"], "postselect": impatient}, dir=folder / "attempts-run")
    for precision in "double", "mixed":
        stop_within_the_last_sum(folder / f"{precision}-sum-run", precision)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
