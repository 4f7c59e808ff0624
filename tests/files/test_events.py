"""Events as labs keep them."""

import collections
import io

import numpy as np
import pytest

import gpuboson as gb

from ..oracles import unitary
from .readers import read_events as read
from .readers import with_titles

SHOTS = gb.sample(unitary(6, 1), 3, shots=300, rng=1)
COUNTS = SHOTS.counts()
MODES = collections.Counter(map(tuple, (SHOTS.modes + 1).tolist()))


def lines(rows, separator=",", form="{}"):
    return "".join(
        form.format(separator.join(map(str, row)), i) + "\n" for i, row in enumerate(rows)
    )


def counted(counts, form, separator=","):
    return "".join(form.format(separator.join(map(str, s)), n) + "\n" for s, n in counts.items())


FORMS = {
    "occupations": lines(SHOTS.occupations),
    "floats": lines(SHOTS.occupations * 1.0, " "),
    "decimal commas": lines(SHOTS.occupations * 1.0, ";").replace(".", ","),
    "modes from 0": lines(SHOTS.modes, "\t"),
    "modes from 1, in any order": lines(SHOTS.modes[:, ::-1] + 1, "; "),
    "titled": "Run 12 of the chip\n\nd1,d2,d3,d4,d5,d6\n" + lines(SHOTS.occupations) + "the end",
    "pandas": ",0,1,2\n" + lines(SHOTS.modes, form="{1},{0}"),
    "numbered": lines(SHOTS.modes, form="{1},{0}"),
    "timed": "time (s),a,b,c\n" + lines(SHOTS.modes, form="12:{1}:00,{0}"),
    "kets": lines(SHOTS.occupations, form="|{}>"),
    "tight kets": lines(SHOTS.occupations, "", "|{}\u27e9"),
    "strings": lines(SHOTS.occupations, ""),
    "list": str(SHOTS.occupations.tolist()),
    "printed array": np.array2string(SHOTS.modes, threshold=10**6),
    "tuples with counts": counted(MODES, "({})\t{}", ", "),
    "quoted tuples": "pattern,count\n" + counted(MODES, '"({})",{}', ", "),
    "kets with counts": "{\n" + counted(COUNTS, "  |{}>: {}") + "}",
    "counts first": counted(COUNTS, "{1} |{0}>"),
    "dict": str(COUNTS),
    "counter": str(MODES),
    "strings with counts": counted(COUNTS, "{},{}", ""),
    "a named count": "Counts;A;B;C\n" + counted(MODES, "{1};{0}", ";"),
    "an unnamed count": counted(COUNTS, "{},{}"),
    "modes and an unnamed count": counted(MODES, "{} {}", " "),
}


@with_titles
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_every_form_gives_the_same_events(form, encoding):
    assert read(FORMS[form].replace("\n", "\r\n").encode(encoding)).counts() == COUNTS


@pytest.mark.parametrize("array", [SHOTS.occupations, SHOTS.modes])
def test_a_saved_array(array):
    np.save(file := io.BytesIO(), array)
    np.testing.assert_array_equal(read(file.getvalue()).modes, SHOTS.modes)


def test_events_of_unequal_sizes():
    expected = [[0, 2, 5], [3, -1, -1], [1, 1, -1]]
    for text in "5 0 2\n3\n1 1", "0,2,5\n3,,\n1,1,-1", "(1, 3, 6)\n(4,)\n(2, 2)":
        assert read(text).modes.tolist() == expected
    assert read("(0, 1)\n()\n").counts() == {(1, 1, 0, 0, 0, 0): 1, (0,) * 6: 1}


def test_flags_settle_what_is_ambiguous():
    with pytest.raises(gb.InputError, match="--one-based"):
        read("1,2\n2,3")
    assert read("1,2\n2,3", one_based=True).modes.tolist() == [[0, 1], [1, 2]]
    assert read("1,2\n2,3", one_based=False).modes.tolist() == [[1, 2], [2, 3]]
    with pytest.raises(gb.InputError, match="--layout"):
        read("0,1,2\n1,1,1", modes=3)
    assert read("0,1,2\n1,1,1", 3, "occupations").modes.tolist() == [[1, 2, 2], [0, 1, 2]]
    assert read("0,1,2\n1,1,1", 3, "modes").modes.tolist() == [[0, 1, 2], [1, 1, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no events"),
        ("hello", "line 1"),
        ('[["a", "b", "c", "d", "e", "f"]]', "no events"),
        ("mode_0,b,c,d,e,f", "no events|unclear"),
        ("0,1\n0,x\n0,2", "line 2 has 'x'"),
        ("0,1\n#DIV/0!,1\n0,2", "line 2"),
        ("0,1,2\n0,,2\n0,1,3", "line 2 has an empty cell"),
        ("a,b,count\n0,1\n0,2", "line 2 has a missing"),
        ("0,1\n0,1.5", "line 2 has 1.5"),
        ("0,1\n2,6", "line 2 names a mode outside 0 to 5"),
        ("|1,0,1,0,0,0>\n|1,0,1>", "line 2 lacks"),
        ("|1,0,1>\n|1,1,0>", "3 modes, but 6"),
        ("1,0,1,0\n0,1,1,0", "occupations of 4 modes"),
        ("(0, 1)\t5\n(0, 2)\n", "line 2 has a missing"),
        ("(0, 1)\t0.25\n", "not rates"),
        ("(0, 1)\t21,000\n", "thousands"),
        ("(0, 1)\t5\n(0, 2\n(1, 2)\t3", "line 2"),
        ("(0, 1)\t1e15\n", "memory"),
        ("photon_0,photon_1,probability\n0,1,0.5\n0,1\n", "line 3 is cut short"),
    ],
)
def test_broken_events_are_refused(text, message):
    with pytest.raises(gb.InputError, match=message):
        read(text)
