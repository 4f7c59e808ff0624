"""Saves random matrices and events through pandas, json, NumPy and SciPy, with random options.

Each writer takes a `random.Random`, the data and a path, and may add columns and shuffle labels.
"""

import collections
import gzip
import json
import pprint

import h5py
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse

import gpuboson as gb

from ..oracles import unitary


def random_matrix(rng):
    """Returns a unitary, some of its columns, or a lossy or real one."""
    modes = rng.choice([2, 3, 4, 5, 8, 12])
    u = unitary(modes, rng.randrange(10**6))
    kind = rng.choice(["unitary", "unitary", "tall", "lossy", "real"])
    if kind == "tall":
        return u[:, : rng.randint(2, modes)]
    if kind == "lossy":
        return u * np.array([rng.uniform(0.5, 0.9) for _ in range(modes)])
    return np.linalg.qr(u.real)[0] if kind == "real" else u


def random_shots(rng):
    modes = rng.choice([4, 5, 6, 8, 12, 20])
    photons = rng.randint(2, min(5, modes - 1))
    device = rng.choice(
        [
            {},
            {},
            {"noise": gb.Noise(transmittance=0.7)},
            {"postselect": gb.PostSelect(collision_free=True)},
        ]
    )
    u, shots = unitary(modes, rng.randrange(10**6)), rng.choice([30, 60, 150])
    return gb.sample(u, photons, shots=shots, rng=rng.randrange(10**6), **device)


def shuffled(rng, items):
    return rng.sample(list(items), len(items))


def save_frame(rng, frame, path, index=None):
    index = rng.random() < 0.5 if index is None else index
    form_name = rng.choice(["csv"] * 6 + ["excel", "json", "json", "print"])
    if form_name == "csv":
        encoding = rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16"])
        packings = ["gzip", "zip"] + ["bz2", "xz"] * (encoding != "utf-16")
        frame.to_csv(
            path,
            index=index,
            sep=rng.choice(",,,;\t|"),
            quoting=rng.choice([0, 0, 0, 1, 2]),
            lineterminator=rng.choice(["\n", "\r\n"]),
            encoding=encoding,
            compression=rng.choice([None] * 6 + packings),
        )
    elif form_name == "excel":
        with path.open("wb") as file:
            frame.to_excel(file, index=index, startrow=rng.choice([0, 0, 2]), engine="openpyxl")
    elif form_name == "json" and frame.index.is_unique:
        orient = rng.choice(["split", "columns", "index"] + ["records"] * (not index))
        lines = orient == "records" and rng.random() < 0.5
        indent = None if lines else rng.choice([None, 2])
        frame.to_json(path, orient=orient, lines=lines, indent=indent, date_format="iso")
    else:
        path.write_text(frame.fillna(-1).to_string(index=index))


def save_json(rng, value, path):
    if rng.random() < 0.3:
        value = {"chip": "A7", rng.choice(["data", "U", "result"]): value, "wavelength": 1550}
    text = json.dumps(value, indent=rng.choice([None, None, 1, 4]), sort_keys=rng.random() < 0.3)
    path.write_bytes(gzip.compress(text.encode()) if rng.random() < 0.1 else text.encode())


def save_arrays(rng, arrays, path):
    if rng.random() < 0.5:
        arrays = {**arrays, "wavelength": 1550.0}
    form_name = rng.choice(["npz", "mat", "struct", "hdf5", "json"])
    if form_name == "json" and not any(map(np.iscomplexobj, arrays.values())):
        save_json(rng, {name: np.asarray(array).tolist() for name, array in arrays.items()}, path)
    elif form_name == "hdf5":
        with h5py.File(path, "w") as file:
            group = file.require_group(rng.choice(["/", "run/7"]))
            group.update(arrays)
    elif form_name == "npz":
        with path.open("wb") as file:
            rng.choice([np.savez, np.savez_compressed])(file, **arrays)
    else:
        content = {"chip": arrays} if form_name == "struct" else arrays
        with path.open("wb") as file:
            oned_as = rng.choice(["row", "column"])
            scipy.io.savemat(file, content, do_compression=rng.random() < 0.5, oned_as=oned_as)


# Matrices


def labels(rng, count, stems):
    stem, first = rng.choice(stems), rng.choice([0, 1])
    return [stem.format(i + first) if stem else i + first for i in range(count)]


def labelled_matrix(rng, u, path):
    outputs = labels(rng, len(u), ["out{}", "Output {}", "mode_{}", "{}H", None])
    inputs = labels(rng, u.shape[1], ["in{}", "Input {}", "mode_{}", "{}H", None])
    frame = pd.DataFrame(u, outputs, inputs)
    if "ut" in str(outputs[0]) and rng.random() < 0.3:
        frame = frame.T
    if rng.random() < 0.5:
        frame = frame.loc[shuffled(rng, frame.index), shuffled(rng, frame.columns)]
    if rng.random() < 0.2:
        frame["remark"] = "checked"
    save_frame(rng, frame, path, index=True)


def plain_frame(rng, u, path):
    save_frame(rng, pd.DataFrame(u), path)


def parts_in_columns(rng, u, path):
    first, second, names = rng.choice(
        [
            (u.real, u.imag, ("re_{}", "im_{}")),
            (u.real, u.imag, ("Real(in {})", "Imag(in {})")),
            (abs(u), np.angle(u), ("amp{}", "phase{}")),
            (abs(u), np.angle(u, deg=True), ("abs {}", "angle {} (deg)")),
            (abs(u), np.angle(u) / np.pi, ("amplitude {}", "phase/pi {}")),
        ]
    )
    columns = {
        name.format(j): part[:, j]
        for name, part in zip(names, (first, second), strict=True)
        for j in range(u.shape[1])
    }
    order = rng.choice([list(columns), sorted(columns), shuffled(rng, columns)])
    save_frame(rng, pd.DataFrame(columns)[order], path)


def entry_list(rng, u, path):
    names = rng.choice([("row", "col"), ("i", "j"), ("output", "input"), ("mode_out", "mode_in")])
    rows, columns = np.indices(u.shape).reshape(2, -1) + rng.choice([0, 1])
    values = rng.choice(
        [{"re": u.real, "im": u.imag}, {"value": u}, {"amplitude": abs(u), "phase": np.angle(u)}]
    )
    frame = pd.DataFrame(
        {names[0]: rows, names[1]: columns} | {name: v.ravel() for name, v in values.items()}
    )
    if rng.random() < 0.5:
        frame = frame.loc[shuffled(rng, frame.index), shuffled(rng, frame.columns)]
    save_frame(rng, frame, path)


def json_matrix(rng, u, path):
    rows = u.astype(complex).tolist()
    forms = [
        [[[z.real, z.imag] for z in row] for row in rows],
        [[{"re": z.real, "im": z.imag} for z in row] for row in rows],
        [[str(z) for z in row] for row in rows],
        {"imag": u.imag.tolist(), "real": u.real.tolist()},
    ]
    save_json(rng, rng.choice(forms), path)


def matrix_arrays(rng, u, path):
    forms = [{"U": u}, {"U_re": u.real, "U_im": u.imag}, {"abs": abs(u), "phase": np.angle(u)}]
    save_arrays(rng, rng.choice(forms), path)


def numpy_matrix(rng, u, path):
    form_name = rng.choice(["text", "text", "print", "repr", "npy", "pairs"])
    if form_name == "text":
        header = rng.choice(["", "chip 3, 1550 nm", "transfer matrix", "run 2 of 3"])
        delimiter, form = rng.choice(" ,\t;"), rng.choice(["%.18e", "%.8f", "%.9g"])
        np.savetxt(path, u, form, delimiter, header=header)
    elif form_name in ("print", "repr"):
        with np.printoptions(linewidth=rng.choice([60, 75, 200]), threshold=rng.choice([20, 1000])):
            path.write_text((str if form_name == "print" else repr)(u))
    else:
        with path.open("wb") as file:
            np.save(
                file, np.asfortranarray(u) if form_name == "npy" else np.dstack([u.real, u.imag])
            )


def scipy_matrix(rng, u, path):
    sparse = scipy.sparse.coo_array(u).asformat(rng.choice(["coo", "csr", "csc", "dia", "bsr"]))
    with path.open("wb") as file:
        rng.choice(
            [
                lambda: scipy.io.mmwrite(file, rng.choice([u, sparse])),
                lambda: scipy.sparse.save_npz(file, sparse),
                lambda: scipy.io.savemat(file, {"U": sparse}),
                lambda: scipy.io.savemat(file, {"U": u}, format="4"),
            ]
        )()


MATRIX_WRITERS = [
    labelled_matrix,
    plain_frame,
    parts_in_columns,
    entry_list,
    json_matrix,
    matrix_arrays,
    numpy_matrix,
    scipy_matrix,
]

# Events


def mode_lists(shots, first=0):
    return [[mode + first for mode in row if mode >= 0] for row in shots.modes.tolist()]


def pattern_cells(rng, shots):
    """Returns a pattern for each shot, in one of the forms that a cell or a key may have."""
    occupations, modes = shots.occupations.tolist(), mode_lists(shots)
    return rng.choice(
        [
            ["".join(map(str, row)) for row in occupations],
            [str(tuple(row)) for row in occupations],
            ["|" + ",".join(map(str, row)) + ">" for row in occupations],
            [",".join(map(str, row)) for row in occupations],
            [str(row) for row in modes],
        ]
    )


def event_frame(rng, shots):
    form_name = rng.choice(["occupations", "occupations", "modes", "patterns"])
    if form_name == "patterns":
        return pd.DataFrame({rng.choice(["pattern", "state", "modes"]): pattern_cells(rng, shots)})
    if form_name == "modes":
        frame = pd.DataFrame([dict(enumerate(row)) for row in mode_lists(shots)])
        if rng.random() < 0.8:  # else 0, 1, 2. A header 1, 2, 3 would be read as an event
            frame.columns = labels(rng, frame.shape[1], ["det{}", "photon_{}", "p{}", "mode_{}"])
        return frame
    frame = pd.DataFrame(shots.occupations)
    frame.columns = labels(rng, frame.shape[1], ["ch{}", "D{}", "mode_{}", "n{}", "out {}", None])
    if shots.occupations.max() == 1 and rng.random() < 0.5:
        frame = frame.astype(bool)
    return frame[rng.choice([list(frame), sorted(frame, key=str), shuffled(rng, frame.columns)])]


def extra_columns(rng, shots):
    count = len(shots)
    ticks = np.cumsum([rng.randint(1, 900) for _ in range(count)])
    photons = (shots.modes >= 0).sum(axis=1)
    return {
        rng.choice(["timestamp", "t_ns", "Time (ps)", "clock", "when"]): ticks,
        "time": rng.choice([ticks / 1000, pd.to_datetime(ticks + 1.8e9, unit="s")]),
        rng.choice(["event", "event_id", "shot", "id", "n", "events", "k"]): np.arange(count) + 1,
        rng.choice(["n_photons", "total", "N", "multiplicity", "hits", "clicks", "size"]): photons,
        rng.choice(["run", "trigger", "setting"]): np.ones(count, int),
        "temperature": np.array([round(rng.gauss(21, 1), 2) for _ in range(count)]),
        "operator": ["A"] * count,
    }


def list_of_events(rng, shots, path):
    frame = event_frame(rng, shots)
    for name, values in rng.sample(list(extra_columns(rng, shots).items()), rng.randint(0, 2)):
        frame.insert(rng.choice([0, frame.shape[1]]), name, values)
    save_frame(rng, frame.loc[shuffled(rng, frame.index)] if rng.random() < 0.2 else frame, path)


def table_of_counts(rng, shots, path):
    counts = event_frame(rng, shots).value_counts(sort=rng.random() < 0.7, dropna=False)
    name = rng.choice(["count", "Counts", "n", "freq", "coincidences", "num", "weight", "y"])
    frame = counts.rename(name).reset_index()
    if rng.random() < 0.3:
        frame[rng.choice(["probability", "rate (Hz)", "fraction"])] = frame[name] / len(shots)
        if rng.random() < 0.3:
            del frame[name]
    save_frame(rng, frame, path)


def row_for_each_photon(rng, shots, path):
    frame = pd.DataFrame({"event": np.arange(len(shots)), "channel": mode_lists(shots)})
    if rng.random() < 0.5:
        frame["time_ps"] = frame["event"] * 12_500
    frame = frame.explode("channel", ignore_index=True)
    save_frame(rng, frame.loc[shuffled(rng, frame.index)] if rng.random() < 0.2 else frame, path)


def without_header(rng, shots, path):
    is_lossless = shots.modes.min() >= 0
    values = shots.modes if is_lossless and rng.random() < 0.5 else shots.occupations
    extra = rng.choice([None, None, "count", "time", "index"])
    if extra == "count":
        values = np.column_stack(np.unique(values, axis=0, return_counts=True))
    elif extra:
        steps = [1 if extra == "index" else rng.randint(1, 900) for _ in values]
        values = np.column_stack([np.cumsum(steps), values])
    if rng.random() < 0.3:
        with path.open("wb") as file:
            np.save(file, values)
    else:
        header = rng.choice(["", "", "run 7 of the chip"])
        np.savetxt(path, values, rng.choice(["%d", "%.18e"]), rng.choice(" ,\t"), header=header)


def json_events(rng, shots, path):
    counts = collections.Counter(pattern_cells(rng, shots))
    forms = [
        shots.occupations.tolist(),
        mode_lists(shots),
        counts,
        [[list(pattern), count] for pattern, count in shots.counts().items()],
        [{"pattern": pattern, "count": count} for pattern, count in counts.items()],
        [{"id": i, "modes": row, "t": 1.5 * i} for i, row in enumerate(mode_lists(shots))],
    ]
    save_json(rng, rng.choice(forms), path)


def event_arrays(rng, shots, path):
    values = rng.choice([shots.occupations, shots.modes])
    patterns, counts = np.unique(values, axis=0, return_counts=True)
    forms = [
        {"events": values},
        {"events": values, "U": shots.matrix},
        {"samples": values, "timestamps": np.arange(len(values)) * 7},
        {"patterns": patterns, rng.choice(["counts", "n", "w"]): counts},
        {"patterns": patterns, "frequencies": counts / len(values)},
    ]
    save_arrays(rng, rng.choice(forms), path)


def printed_events(rng, shots, path):
    value = rng.choice(
        [
            shots.counts(),
            collections.Counter(pattern_cells(rng, shots)),
            collections.Counter(map(tuple, shots.occupations)),
            collections.Counter(shots.counts()).most_common(),
            mode_lists(shots),
            shots.occupations,
            list(shots.occupations),
        ]
    )
    path.write_text(rng.choice([str, repr, pprint.pformat])(value))


EVENT_WRITERS = [
    list_of_events,
    table_of_counts,
    row_for_each_photon,
    without_header,
    json_events,
    event_arrays,
    printed_events,
]
