"""Tables of visibilities as labs type them."""

import io
import itertools
import json

import numpy as np
import pandas as pd
import pytest

import gpuboson as gb
from gpuboson._files.matrices.visibilities import load_visibilities, load_visibilities_and_tell

from .readers import saved, set_aside

V = np.array(
    [[1, 0.92, 0.87, 0.9], [0.92, 1, 0.95, 0.88], [0.87, 0.95, 1, 0.93], [0.9, 0.88, 0.93, 1]]
)
THREE = V[:3, :3]
UNITS = {
    "fractions": (",", "{:g}".format),
    "decimal commas": (";", lambda v: f"{v:g}".replace(".", ",")),
    "per cent": (",", lambda v: f"{100 * v:.0f}"),
    "signs": ("\t", "{:.1%}".format),
    "spaced signs": (";", lambda v: f"{100 * v:.0f} %"),
}


def read(content, **options):
    with saved(content) as path:
        return load_visibilities(path, **options)


def tables(size, spell, shape, labels):
    """Yields the cells of one table with each kind of diagonal that it may have."""
    for diagonal in spell(1), spell(0), "-", "":
        rows = [[diagonal if i == j else spell(V[i, j]) for j in range(size)] for i in range(size)]
        if shape == "upper":
            rows = [[""] * i + row[i:] for i, row in enumerate(rows)]
        elif shape == "ragged upper":
            rows = [row[i + (not diagonal) :] for i, row in enumerate(rows)]
        elif shape == "lower":
            rows = [row[: i + 1] for i, row in enumerate(rows)]
        names = [labels.format(i + 1, "ABCD"[i]) for i in range(size)]
        if labels:
            rows = [["", *names], *([name, *row] for name, row in zip(names, rows, strict=True))]
        yield rows


@pytest.mark.filterwarnings("ignore:a triangle of")
@pytest.mark.parametrize("labels", ["", "S{0}", "{0}", "{1}"])
@pytest.mark.parametrize("shape", ["full", "upper", "ragged upper", "lower"])
@pytest.mark.parametrize("unit", UNITS)
def test_tables(unit, shape, labels):
    separator, spell = UNITS[unit]
    for size in 2, 3, 4:
        for rows in tables(size, spell, shape, labels):
            text = "\n".join(map(separator.join, rows))
            if text.strip(";\n") != "0,92":  # alone, that may be two numbers
                np.testing.assert_array_equal(read(text), V[:size, :size], text)


@pytest.mark.parametrize("header", [[], ["first", "second", "HOM visibility"], ["i", "j", "V"]])
@pytest.mark.parametrize("labels", ["{0}", "{1}", "QD {1}", "{2}"])
@pytest.mark.parametrize("unit", UNITS)
def test_lists_of_pairs(unit, labels, header):
    separator, spell = UNITS[unit]
    names = [labels.format(i, i + 1, "abcd"[i]) for i in range(4)]
    for size in 2, 3, 4:
        pairs = list(itertools.combinations(range(size), 2))
        for order in pairs, [pair[::-1] for pair in pairs[::-1]], list(np.ndindex(size, size)):
            rows = [header, *([names[i], names[j], spell(V[i, j])] for i, j in order)]
            text = "\n".join(map(separator.join, rows))
            np.testing.assert_array_equal(read(text), V[:size, :size], text)


def written(write, *values, **options):
    write(file := io.BytesIO(), *values, **options)
    return file.getvalue()


FRAME = pd.DataFrame(THREE, *[["S1", "S2", "S3"]] * 2)
UPPER = FRAME.where(np.triu(THREE, 1) > 0)


@pytest.mark.parametrize(
    "content",
    [
        ",S2,S3\nS1,0.92,0.87\nS2,,0.95",
        ",S1,S2\nS2,0.92\nS3,0.87,0.95",
        "S1,S2,S3\n0.92,0.87\n0.95",
        "S1,S2,S3\n0.92\n0.87,0.95",
        ",S3,S1,S2\nS3,x,0.87,0.95\nS1,0.87,x,0.92\nS2,0.95,0.92,x",
        "V,S1,S2,S3\nsource 1,0.03,0.92,0.87\nsource 2,,0.02,0.95\nsource 3,,,0.04",
        ",,,,\n,,S1,S2,S3\n,S1,1,0.92,0.87\n,S2,,1,0.95\n,S3,,,1",
        "    S1   S2   S3\nS1  1    0.92 0.87\nS2       1    0.95\nS3            1",
        "100 % 92 % 87 %\n100 % 95 %\n100 %",
        "pair,V\n1-2,0.92\n1-3,0.87\n2-3,0.95",
        "date,a,b,V (%),error,comment\n2025-07-01,0,2,92,1,ok\n"
        "2025-07-01,0,4,87,2,\n2025-07-02,2,4,95,1,",
        ",a,b,V\n0,0,1,0.92\n1,0,2,0.87\n2,1,2,0.95",
        "- 0.92 0.87\n0.92 - 0.95\n0.87 0.95 -",
        ",S1,S2,S3\nS1,x,92,87\nS2,x,x,95\nS3,x,x,x",
        'pair,V\n"(1, 2)",0.92\n"(1, 3)",0.87\n"(2, 3)",0.95',
        "date,pair,V\n2025-07-01,1-2,0.92\n2025-07-02,1-3,0.87\n2025-07-03,2-3,0.95",
        "a,b,date,V\n1,2,2025-07-01,0.92\n1,3,2025-07-02,0.87\n2,3,2025-07-03,0.95",
        "1-2,0.92 ± 0.01\n1-3,0.87 ± 0.01\n2-3,0.95 +/- 0.01",
        '{"1-2": 0.92, "1-3": 0.87, "2-3": 0.95}',
        "V,a,b\n0.92,0,1\n0.87,0,2\n0.95,1,2",
        written(np.savetxt, [(0, 1, 0.92), (0, 2, 0.87), (1, 2, 0.95)]),
        ",S1,S2,S3,comment\nS1,1,0.92,0.87,ok\nS2,,1,0.95,\nS3,,,1,new",
        "red,green,0.92\nred,blue,0.87\ngreen,blue,0.95",
        "[[1, 0.92, 0.87], [1, 0.95], [1]]",
        json.dumps({"V": np.tril(THREE).tolist(), "wavelength": 925}),
        json.dumps([{"a": i, "b": j, "V": V[i, j]} for i, j in [(0, 1), (0, 2), (1, 2)]]),
        UPPER.to_csv(),
        UPPER.to_string(),
        UPPER.to_json(),
        written(UPPER.to_excel),
        written(np.save, UPPER.to_numpy()),
        written(np.save, np.triu(THREE, 1)),
        written(np.savetxt, THREE + 0j),
        str(np.triu(THREE)),
    ],
    ids=lambda content: repr(content)[:20],
)
def test_other_forms(content):
    np.testing.assert_array_equal(read(content), THREE)


def test_a_bare_triangle_may_lack_its_diagonal():
    with pytest.warns(UserWarning, match="3 sources, without their diagonal.*write 1"):
        np.testing.assert_array_equal(read("0.92 0.87\n0.95"), THREE)


def test_titles_and_notes_are_reported():
    text = f"Two-photon interference\nwavelength,925\n{UPPER.to_csv()}measured in May"
    with set_aside("line 1, line 2, line 7,"):
        np.testing.assert_array_equal(read(text), THREE)
    with saved(text) as path:
        assert load_visibilities_and_tell(path)[1].endswith(
            ": 3 sources; in the order S1, S2, S3; ignored: line 1, line 2, line 7"
        )


def test_a_key_picks_one_table():
    content = json.dumps([{"V": THREE.tolist()}, {"V": np.triu(V).tolist()}])
    with pytest.raises(gb.InputError, match="'1/V'.*key="):
        read(content)
    np.testing.assert_array_equal(read(content, key="1/V"), V)


def test_a_full_table_gives_the_shots_of_its_matrix():
    measured = THREE - 0.97 * np.eye(3) + np.triu(np.full((3, 3), 3e-7), 1)
    shots = [
        gb.sample(
            gb.haar_unitary(5, rng=1), 3, shots=200, rng=2, noise=gb.Noise(visibilities=given)
        )
        for given in (measured, read(written(np.savetxt, measured)))
    ]
    np.testing.assert_array_equal(shots[0].modes, shots[1].modes)


def test_a_sparse_list_of_entries_says_that_it_has_zeros():
    with pytest.warns(UserWarning, match="leaves out"):
        found = read("row,col,value\n0,1,0.9\n1,0,0.9\n2,2,1")
    np.testing.assert_array_equal(found, [[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no visibilities"),
        ("a,b,V", "no visibilities"),
        ("1,0.92\n0.85,1", "0 and 1 have the visibilities 0.92 and 0.85"),
        (",A,B,C\nA,1,0.92,\nB,,1,0.95\nC,,,1", "A and C have no visibility"),
        (",S1,S2,S3\nS1,1,0.92,0.87\nS2,,1,#REF!\nS3,,,1", "line 3 has '#REF!'"),
        (",S1,S2,S3\nS1,1,0.92,0.87\nS2,,1,0.95\nMean,1,0.96,0.91", "Mean"),
        (",S1,S1\nS1,1,0.9\nS2,,1", "label occurs twice"),
        ("1,0.92,0.87\n0.92,1,0.95", "2 rows and 3 columns"),
        ("S2,S3,S4\n0.92,0.87,0.81\n,0.95,0.83\n,,0.89", "diagonal of its triangle"),
        ("0.92,0.87,0.81\n0,0.95,0.83\n0,0,0.89", "diagonal of its triangle"),
        (",C,D\nA,0.92,0.87\nB,,0.95", "diagonal of its triangle"),
        ("a,b,err\n1,2,0.01\n1,3,0.02\n2,3,0.01", "error bars"),
        ("0.92,0.87,0.95", "1 rows and 3 columns"),
        ("0,1,0.92\n0,2,0.87", "1 and 2 have no visibility"),
        ("0,1,0.92\n0,2,0.87\n1,2,", "line 3 has no visibility"),
        ("0,1,0.92\n0,2,0.87\n1,2,0.95\n0,1,0.9", "line 4 gives its pair a second"),
        ("0,1,0.92\n0,2,0.87\n1,2,0.95\n1,0,0.9", "0.92 and 0.9"),
        ("0,1,0.92\n0,2,0.87\n1,,0.95", "line 3 does not name two sources"),
        ("0,1,0.92,0.01\n0,2,0.87,0.01\n1,2,0.95,0.02", "several columns"),
        ("a,b,V raw,V corrected\n0,1,0.9,0.95", "several columns"),
        ("green,blue,0.95\nred,green,0.92\nred,blue,0.87", "in which order"),
        ("0,1,92\n0,2,0.87\n1,2,95", "all as fractions, or all in per cent"),
        ("0,1,0.92%", "says per cent"),
        ("1,1.3\n1.3,1", "1.3; give one from 0 to 1"),
        ("1,-0.3\n-0.3,1", "-0.3; give one from 0 to 1"),
        ("1,0.9j\n-0.9j,1", "'0.9j'"),
    ],
)
def test_what_is_ambiguous_incomplete_or_contradictory_is_refused(text, message):
    with pytest.raises(gb.InputError, match=message):
        read(text)
