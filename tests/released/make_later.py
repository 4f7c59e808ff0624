"""Wrote the folder 0.2.0, with that version (commit 1362931) installed. Its files never change.

    python -P -m released.make_later FOLDER    # with tests/ on PYTHONPATH

To stop a run within a sum, it reaches into that version's private modules.
"""

import contextlib
import dataclasses
import pickle
import sys
from pathlib import Path
from unittest import mock

import gpuboson as gb

from . import interface
from .later_jobs import (
    ALREADY_DRAWN,
    JOBS,
    LONG_SHOTS,
    STORED,
    perceval_results,
    stem,
    used_backend,
)
from .make import as_plain_data, write_json


def stop_within_the_last_sum(folder, job, precision):
    from gpuboson._engines.cpu import CpuEngine
    from gpuboson._runs import schedule

    real_add_up, pieces = CpuEngine.add_up, []

    def interrupted_add_up(engine, wanted, on_progress):
        if wanted.stage == job["input_state"]:
            pieces.append(wanted.terms)
        if len(pieces) > 1:
            raise KeyboardInterrupt
        return real_add_up(engine, wanted, on_progress)

    with (
        mock.patch.object(CpuEngine, "add_up", interrupted_add_up),
        mock.patch.object(schedule, "task_seconds", lambda unsent, *_: 0.9 * unsent),
        contextlib.suppress(KeyboardInterrupt),
    ):
        gb.run(**job, dir=folder, threads=1, precision=precision)
    assert gb.status(folder).stage[0] == job["input_state"]


def write_pickle(path, value):
    path.write_bytes(pickle.dumps(value, protocol=4))


def main(folder):
    assert gb.__version__ == "0.2.0"
    folder.mkdir(exist_ok=True)
    results = {name: gb.sample(**job) for name, job in {**JOBS, **LONG_SHOTS}.items()}
    shots = {name: as_plain_data(samples) for name, samples in results.items()}
    shots["Perceval's processors"] = perceval_results()
    shots["Perceval's backend"] = [list(state) for state in used_backend().samples(10)]
    write_json(folder / "shots.json", shots)
    write_json(folder / "interface.json", interface.describe())
    write_pickle(folder / "backend.pickle", used_backend())

    for name in STORED:
        results[name].save(folder / f"{stem(name)}.npz")
        for layout in "modes", "occupations":
            results[name].save(folder / f"{stem(name)}-{layout}.csv", format=layout)
        write_pickle(folder / f"{stem(name)}.pickle", results[name])
        gb.run(**JOBS[name], dir=folder / f"{stem(name)}-run", shard=(0, 2))
        sampler = gb.Sampler(**{key: value for key, value in JOBS[name].items() if key != "shots"})
        sampler.sample(ALREADY_DRAWN)
        write_pickle(folder / f"{stem(name)}-sampler.pickle", sampler)

    selective = JOBS["every later setting"]
    part = results["every later setting"][[1, 4, 5, 11]]
    part.save(folder / "part.npz")
    write_pickle(folder / "part.pickle", part)
    impatient = dataclasses.replace(selective["postselect"], max_trials=3)
    with contextlib.suppress(gb.InputError):
        gb.run(**{**selective, "postselect": impatient}, dir=folder / "attempts-run")
    for name, job in LONG_SHOTS.items():
        for precision in "double", "mixed":
            stop_within_the_last_sum(folder / f"{name}-{precision}-run", job, precision)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
