"""Small files in the formats that gpuboson parses itself, modelled on what their tools write."""

import base64
import struct
import zlib


def octave(name, kind, fields, body):
    head = "".join(f"# {field}: {value}\n" for field, value in fields.items())
    return f"# name: {name}\n# type: {kind}\n{head}{body}\n\n\n"


OCTAVE_BANNER = "# Created by Octave 7.3.0\n"
SQUARE = {"rows": 2, "columns": 2}
OCTAVE_MATRICES = {
    octave("U", "matrix", SQUARE, " 0.6 0.8\n 0 1"): [[0.6, 0.8], [0, 1]],
    octave("U", "complex matrix", SQUARE, " (0,1) (2,0)\n (3,0) (4,-1)"): [[1j, 2], [3, 4 - 1j]],
    octave("U", "int32 matrix", {"ndims": 2}, " 2 2\n 1\n 3\n 2\n 4"): [[1, 2], [3, 4]],
    octave("U", "complex diagonal matrix", SQUARE, "(0,1)\n(2,0)"): [[1j, 0], [0, 2]],
    octave("U", "sparse matrix", {"nnz": 2, **SQUARE}, "2 1 5\n2 2 7"): [[0, 0], [5, 7]],
    octave("U", "permutation matrix", {"size": 3, "orient": "c"}, "2\n3\n1"): [
        [0, 0, 1],
        [1, 0, 0],
        [0, 1, 0],
    ],
    octave("n", "scalar", {}, "3") + octave("U", "matrix", SQUARE, " 1 2\n 3 4"): [[1, 2], [3, 4]],
}

PERCEVAL_COUNTS = ":PCVL:BSCount:{|1,0,1>=2;|0,2,0>=1}"
PERCEVAL_SAMPLES = ":PCVL:BSSamples:|1,0,1>;|0,2,0>/0;1;0"


def perceval_zipped(text):
    return ":PCVL:zip:" + base64.b64encode(zlib.compress(text.encode())).decode()


def perceval_row(*entries):
    """A matrix of one row."""
    cells = b"".join(b"\n\x12" + struct.pack("<BdBd", 9, z.real, 17, z.imag) for z in entries)
    message = bytes([8, 1, 16, len(entries), 26, len(cells)]) + cells
    return ":PCVL:Matrix:" + base64.b64encode(message).decode()
