"""Times the readers against libraries that only parse the same files, and measures memory."""

import functools
import json
import tempfile
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from timing import arguments, figure, machine, print_header, print_row, take_turns

import gpuboson as gb

Call = Callable[[Path], Any]

PEERS: dict[str, Call] = {
    "numpy.loadtxt": functools.partial(np.loadtxt, dtype=complex),
    "pandas.read_csv": pd.read_csv,
    "json.loads": lambda path: json.loads(path.read_text()),
}


def measure(name: str, write: Call, read: Call, peer: str, rounds: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "file"))
        times = take_turns({"us": lambda: read(path), "peer": lambda: PEERS[peer](path)}, rounds)
        tracemalloc.start()
        size = max(read(path).nbytes, path.stat().st_size)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    ratio = f"{times['us'] / times['peer']:.2f}x `{peer}`"
    print_row([name, figure(times["us"]), ratio, f"{peak / size:.1f}x"])


def main() -> None:
    tiny = arguments(__doc__).parse_args().tiny
    side, count, rounds = (5, 300, 1) if tiny else (1000, 1_000_000, 5)
    u = gb.haar_unitary(side, rng=1)
    shots = gb.sample(gb.haar_unitary(30, rng=1), 5, shots=count, rng=1)
    frame = pd.DataFrame(shots.modes).add_prefix("det").assign(t_ns=np.arange(count) * 125)

    def events(path: Path) -> Any:
        return gb.load_samples(path, modes=30).modes

    def as_json(array: Any) -> Call:
        return lambda path: path.write_text(json.dumps(array.tolist()))

    square, many = f"{side:,} x {side:,}", f"{count:,} events of 5 photons"
    pairs = np.dstack([u.real, u.imag])
    print(machine())
    print_header("File", "Seconds", "Time / the library's", "Peak memory")
    for case in (
        (f"{square}, `savetxt`", lambda path: np.savetxt(path, u), gb.load_matrix, "numpy.loadtxt"),
        (f"{square}, JSON pairs", as_json(pairs), gb.load_matrix, "json.loads"),
        (f"{many}, CSV with an index and times", frame.to_csv, events, "pandas.read_csv"),
        (f"{many}, JSON", as_json(shots.modes), events, "json.loads"),
    ):
        measure(*case, rounds)


if __name__ == "__main__":
    main()
