"""The manifest, which says what job a folder holds. It is written once, and never changes."""

from __future__ import annotations

import dataclasses
import hashlib
import io
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.stream import as_seed
from .._base.types import Complexes
from .._base.versions import check_readable
from .._files.atomic import sync_folder
from .._files.disk_errors import is_about_the_name
from .._model.experiment import Experiment
from .._model.experiment_checks import check_experiment
from .._model.photon_numbers import as_table
from .._model.settings import Settings
from .._model.shots import JobDescription
from .._version import __version__
from . import disk

NAME = "manifest.json"
# Machines may round a Haar matrix, a product of components or the photons' overlaps differently.
# Jobs that differ by no more than this count as the same.
_ROUNDING = 1e-12


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _checksum(fields: dict[str, Any]) -> str:
    return _digest(json.dumps(fields, sort_keys=True).encode())


def _matrix_file(matrix: Complexes) -> tuple[str, bytes]:
    """Returns the name and the content of a matrix's file."""
    file = io.BytesIO()
    np.save(file, matrix, allow_pickle=False)
    return f"matrix-{_digest(file.getvalue())}.npy", file.getvalue()


@dataclass(frozen=True)
class Manifest:
    """The checked `fields` of a run folder's manifest.json."""

    folder: Path
    checksum: str
    fields: dict[str, Any]

    @property
    def seed(self) -> int:
        return int(self.fields["seed"])

    @property
    def first_goal(self) -> int:
        """The number of shots that were asked for when the folder was started."""
        return int(self.fields["shots"])

    @property
    def settings(self) -> Settings:
        return Settings.from_json(json.dumps(self.fields["settings"]))

    def matrix(self) -> Complexes:
        """Reads the job's matrix, and checks it against the hash in its file's name."""
        path = self.folder / Path(self.fields["matrix"]).name
        data = disk.read(path)
        if data is None or _digest(data) not in path.name:
            raise InputError(
                f"the run's matrix {path} is {'missing' if data is None else 'damaged'}. No shot "
                "is lost: running the job with its matrix restores it."
            )
        matrix: Complexes = np.load(io.BytesIO(data), allow_pickle=False)
        return matrix

    def description(self) -> JobDescription:
        """Returns what the folder's shots record about their job."""
        matrix = self.matrix()
        state = np.array(self.fields["input_state"], np.int32)
        return JobDescription(len(matrix), matrix, state, self.seed, self.settings)

    def experiment(self) -> Experiment:
        """Returns the folder's job, checked as if a caller had given it."""
        stored = self.description()
        assert stored.matrix is not None
        return check_experiment(
            stored.matrix, stored.given_input, stored.settings, superposition=True
        )


def _is_truncated(text: bytes) -> bool:
    """Whether this text is only the beginning of a manifest.

    On a file system without hard links, gpuboson 0.1.0 left such a file if its first write failed.
    """
    opening = b'{"format_version": '
    if not opening.startswith(text[: len(opening)]):
        return False
    try:
        json.loads(text)
    except ValueError:
        # Invalid JSON that still has the closing checksum was edited, and not truncated.
        return re.search(rb'"checksum": "[0-9a-f]+"}', text) is None
    return False


def read_manifest(folder: Path) -> Manifest:
    """Returns a folder's manifest, or refuses one that is absent, damaged or too new."""
    path = folder / NAME
    text = disk.read(path)
    if text is None:
        raise InputError(
            f"{folder} is not a run folder: it has no {NAME}; name one that `run` made."
        )
    if _is_truncated(text) and not _has_chunks(folder):
        raise InputError(
            f"the run in {folder} failed as it started, and made no shots; start it again, with "
            "its matrix and all its arguments."
        )
    try:
        fields = json.loads(text)
        version = int(fields["format_version"])
        checksum = fields.pop("checksum", None)
    except (ValueError, TypeError, KeyError):
        fields, version, checksum = {}, 0, None
    check_readable(str(folder), version)
    if checksum != _checksum(fields):
        raise InputError(f"{path} is damaged or was edited; restore it, or use a new folder.")
    return Manifest(folder, str(checksum), fields)


def _has_chunks(folder: Path) -> bool:
    return any(name.endswith(".npy") for name in disk.names_in(folder / "chunks"))


def stored_algorithm(folder: Path) -> str | None:
    """Returns the algorithm of a folder's job, or None if no job has been started there."""
    text = disk.read(folder / NAME)
    return None if text is None or _is_truncated(text) else read_manifest(folder).settings.algorithm


def open_for(
    folder: Path,
    experiment: Experiment,
    seed: int | None,
    shots: int,
    layout: str,
    *,
    any_algorithm: bool = False,
) -> Manifest:
    """Starts a folder for this job, or checks that the folder already holds this job.

    Args:
        folder: the run folder.
        experiment: the job's device and input.
        seed: its seed, or None for the folder's. A new folder then gets a random one.
        shots: the first goal of a new folder.
        layout: the CSV format that a new folder records for `collect`.
        any_algorithm: whether the folder's job may have another algorithm than `experiment`.

    Raises:
        InputError: the folder holds another job. It is left unchanged.
    """
    name, data = _matrix_file(experiment.matrix)
    had_chunks = _has_chunks(folder)  # checked first, as chunks are written after the manifest
    found = disk.read(folder / NAME)
    new = found is None or _is_truncated(found)
    if new:
        if had_chunks:
            raise InputError(
                f"{folder} holds shots but no whole {NAME}; restore it, or use a new folder."
            )
        fields = {
            "format_version": experiment.settings.version,
            "gpuboson_version": __version__,
            "matrix": name,
            "input_state": experiment.input_state.tolist(),
            "settings": json.loads(experiment.settings.to_json()),
            "seed": str(as_seed(seed)),  # as text: JSON readers may round a large integer
            "shots": shots,
            "csv_format": layout,
        }
        _make_folder(folder)
        disk.write(folder / name, data)
        text = json.dumps({**fields, "checksum": _checksum(fields)}) + "\n"
        disk.create_once(folder / NAME, text.encode(), _is_truncated)
        sync_folder(folder)

    manifest = read_manifest(folder)
    if any_algorithm:  # another machine may have started the folder with its own fastest one
        experiment = experiment.with_settings(algorithm=manifest.settings.algorithm)
    if manifest.fields["matrix"] != name:
        if new:  # another process won the race to write the manifest
            disk.remove(folder / name)
        _refuse_another_job(manifest, experiment, seed, manifest.matrix())
        return manifest
    _refuse_another_job(manifest, experiment, seed, experiment.matrix)
    if not _file_holds(folder / name, data):
        disk.write(folder / name, data)
    return manifest


def _file_holds(path: Path, data: bytes) -> bool:
    """Whether a file can be read, and has this content."""
    try:
        return disk.read(path) == data
    except OSError:
        return False


def _make_folder(folder: Path) -> None:
    try:
        disk.make_folder(folder, parents=True)
    except OSError as error:
        if not is_about_the_name(error):
            raise
        raise InputError(
            f"cannot make the folder {folder}: {error.strerror}; name one that you can write to."
        ) from None


def _refuse_another_job(
    manifest: Manifest, experiment: Experiment, seed: int | None, matrix: Complexes
) -> None:
    """Raises an error that names each difference from the folder's job, which has `matrix`."""
    differences = []
    if matrix.shape != experiment.matrix.shape:
        differences.append(
            f"the matrix has shape {matrix.shape} there, not {experiment.matrix.shape}"
        )
    elif (distance := np.abs(matrix - experiment.matrix).max(initial=0)) > _ROUNDING:
        differences.append(f"the matrix differs, by up to {distance:.2g}")
    there = _named_values(manifest.settings, manifest.fields["input_state"], manifest.seed)
    own_seed = manifest.seed if seed is None else seed
    here = _named_values(experiment.settings, experiment.input_state.tolist(), own_seed)
    differences += [
        _difference(name, there[name], here[name])
        for name in there
        if not _equal_up_to_rounding(there[name], here[name])
    ]
    if differences:
        raise InputError(
            f"{manifest.folder} holds another job: {'; '.join(differences)}. Use a new folder, or "
            "that job's arguments."
        )


def _equal_up_to_rounding(there: Any, here: Any) -> bool:
    """Whether two values of a setting are equal, or are numbers that only rounding tells apart."""
    if there == here:
        return True
    if isinstance(there, Mapping) and isinstance(here, Mapping):
        values = [[some.get(key, 0) for key in {**there, **here}] for some in (there, here)]
        return _equal_up_to_rounding(*values)
    stored, given = np.asarray(there), np.asarray(here)
    if stored.shape != given.shape or not {stored.dtype.kind, given.dtype.kind} <= set("fc"):
        return False
    return bool(np.abs(stored - given).max() <= _ROUNDING * np.abs(stored).max())


def _difference(name: str, there: object, here: object) -> str:
    if name in ("overlaps", "visibilities", "photon_numbers", "terms of the Superposition"):
        return f"the {name} differ"
    return f"{name} is {there} there, not {here}"


def _named_values(settings: Settings, input_state: list[int], seed: int) -> dict[str, Any]:
    """Returns what defines a job, except its matrix, under the names that errors use."""
    fields: dict[str, Any] = {"lossy": settings.lossy, "scattershot": settings.scattershot}
    for part in settings.noise, settings.detectors, settings.postselect:
        fields |= dataclasses.asdict(part)
    if pairs := fields["visibilities"]:  # their diagonal is unused, and is not kept from a file
        fields["visibilities"] = [row[:i] + row[i + 1 :] for i, row in enumerate(pairs)]
    if lists := fields["photon_numbers"]:  # rounding may move the place where a list is cut
        fields["photon_numbers"] = dict(np.ndenumerate(as_table(lists)))
    superposition = settings.superposition
    fields["terms of the Superposition"] = superposition and superposition.terms
    del fields["max_trials"]  # it changes no shot, so it may be raised after a run gave up
    input_modes = np.repeat(np.arange(len(input_state)), input_state)
    fields["the input"] = f"in the modes {input_modes.tolist()}"
    fields["the algorithm"] = settings.algorithm
    fields["the seed"] = seed
    return fields
