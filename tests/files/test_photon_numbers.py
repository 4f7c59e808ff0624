"""The file of ``--photon-numbers``."""

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._files.matrices.photon_numbers import load_photon_numbers_and_tell

SHARED = 0, 0.98, 0.02
OF_EACH = SHARED, (0.1, 0.9)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,0.98,0.02", SHARED),
        ("probability\n0\n.98\n2e-2\n", SHARED),
        ('{"photon_numbers": [0, 0.98, 0.02]}', SHARED),
        ("p0,p1,p2\r\n0,0.98,0.02\r\n0.1,0.9,\r\n,,\r\n", OF_EACH),
        ("# two sources\n0 0.98 0.02\n\n0.1 0.9\n", OF_EACH),
        ("0;0,98;0,02\n0,1;0,9\n", OF_EACH),
        ("[[0, 0.98, 0.02], [0.1, 0.9]]", OF_EACH),
    ],
)
def test_forms_of_text(text, expected, tmp_path):
    (tmp_path / "p").write_text(text)
    assert load_photon_numbers_and_tell(tmp_path / "p")[0] == expected


def test_an_array_keeps_its_bits(tmp_path):
    np.save(tmp_path / "p.npy", gb.sources.spdc(0.3))
    assert load_photon_numbers_and_tell(tmp_path / "p.npy")[0] == tuple(gb.sources.spdc(0.3))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p1,p2\n0.98,0.02\n", "from 0"),
        ("source,p0,p1\n0,0.1,0.9\n", "from 0"),
        ("0.5,,0.5\n", "line 1 has ''"),
        ("0,1\n0,half,half\n", "line 2 has 'half'"),
        ("0,0.5\n1,0.5\n", "adds up to 0.5"),
        ("", "must list"),
    ],
)
def test_a_file_that_could_be_misread_is_refused(text, message, tmp_path):
    (tmp_path / "p").write_text(text)
    with pytest.raises(gb.InputError, match=message):
        load_photon_numbers_and_tell(tmp_path / "p")
