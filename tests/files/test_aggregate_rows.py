"""A row of totals or of means is never an event, and an event is not taken for one."""

import collections
import io
import json
import os

import numpy as np
import openpyxl
import pandas as pd
import pytest

import gpuboson as gb

from ..oracles import unitary
from .readers import read_events, read_matrix, set_aside

CLICKS = ["1,1,0,0,30", "0,1,1,0,12", "0,0,1,1,18"]
COUNTS = {(1, 1, 0, 0): 30, (0, 1, 1, 0): 12, (0, 0, 1, 1): 18}
SHOTS = collections.Counter(dict.fromkeys(COUNTS, 1))
DAYS = ["2025-07-01", "2025-07-01", "2025-07-02"]


def labelled(labels, rows):
    return [f"{label},{row}" for label, row in zip(labels, rows, strict=True)]


# A header, the rows, their total with a place for its label, and the events.
TABLES = {
    "dates": ("date,d1,d2,d3,d4,counts", labelled(DAYS, CLICKS), "{},1,2,2,1,60", COUNTS),
    "names": ("run,d1,d2,d3,d4,counts", labelled("abc", CLICKS), "{},1,2,2,1,60", COUNTS),
    "weighted": ("run,d1,d2,d3,d4,counts", labelled("abc", CLICKS), "{},30,42,30,18,60", COUNTS),
    "only the count": ("run,d1,d2,d3,d4,counts", labelled("abc", CLICKS), "{},,,,,60", COUNTS),
    "shots": ("shot,d1,d2,d3,d4", ["1,1,1,0,0", "2,0,1,1,0", "3,0,0,1,1"], "{},1,2,2,1", SHOTS),
    "modes": (
        "run,photon_0,photon_1,count",
        ["a,0,1,30", "b,1,2,12", "c,2,3,18"],
        "{},,,60",
        COUNTS,
    ),
    "patterns": ("pattern,count", ['"(0, 1)",30', '"(1, 2)",12', '"(2, 3)",18'], "{},60", COUNTS),
    "strings": ("pattern,count", ["1100,30", "0110,12", "0011,18"], "{},60", COUNTS),
    "remarks": (
        "date,d1,d2,d3,d4,counts,comment",
        [f"{row},total loss of lock" for row in labelled(DAYS, CLICKS)],
        "{},1,2,2,1,60,",
        COUNTS,
    ),
}


def with_total(table, label, is_first):
    header, rows, total, _ = TABLES[table]
    total = total.format(label)
    return "\n".join([header, total, *rows] if is_first else [header, *rows, total])


@pytest.mark.parametrize("is_first", [False, True])
@pytest.mark.parametrize("label", ["Total", "grand total:", "Summe", "Итого", "合計"])
@pytest.mark.parametrize("table", TABLES)
def test_a_labelled_total_is_set_aside(table, label, is_first):
    with set_aside(f"line {2 if is_first else 5},"):
        assert read_events(with_total(table, label, is_first), 4).counts() == TABLES[table][3]


@pytest.mark.parametrize("is_first", [False, True])
@pytest.mark.parametrize("label", ["", "Jumlah besar"])
@pytest.mark.parametrize("table", TABLES)
def test_any_other_total_is_refused(table, label, is_first):
    with pytest.raises(gb.InputError, match=f"line {2 if is_first else 5} .*sums.*delete it"):
        read_events(with_total(table, label, is_first), 4)


@pytest.mark.parametrize(
    ("lines", "line"),
    [
        (["d1,d2,d3,d4,counts", *CLICKS, "1,2,2,1,60"], 5),
        (["d1,d2,d3,d4,counts", "1,2,2,1,60", *CLICKS, "1,2,2,1,60"], 2),
        (["1,2,2,1,60", *CLICKS], 1),
        (["1,1,0,0", "1,0,1,0", "2,1,1,0"], 3),
        (["mode_0,mode_1,mode_2,mode_3", *[row[:7] for row in CLICKS], "1,2,2,1"], 5),
        ([",d1,d2,d3,d4,count", *labelled("012", CLICKS), "3,1,2,2,1,60"], 5),
        (["d1,d2,d3,d4", *["true,false,true,false", "true,true,false,false"] * 2, "4,2,2,0"], 6),
        (["run,photon_0,photon_1,count", "a,0,1,30", "b,1,2,10", "c,,,20"], 4),
        (
            [
                "date,a,b,count",
                "2025-07-01,0,1,5",
                "2025-07-01,0,2,4",
                ",0,3,9",
                "2025-07-02,1,1,2",
            ],
            4,
        ),
        (["run,d1,d2,d3,d4,counts", *labelled("abc", CLICKS), "Total,1,2,2,1,61"], 5),
        (["run,d1,d2,d3,d4,counts", *labelled("abc", CLICKS), "max,1,1,1,1,30"], 5),
        (["date,d1,d2,d3,d4,counts", *labelled(DAYS, CLICKS), "Keskiarvo,0,1,1,0,20"], 5),
        ([*CLICKS, "60"], 4),
        (["date,photon_0,photon_1", "2025-07-01,0,1", "new lamp", "2025-07-02,1,1"], 3),
    ],
)
def test_aggregate_rows_of_other_kinds_are_refused(lines, line):
    with pytest.raises(gb.InputError, match=f"line {line} .*delete it"):
        read_events("\n".join(lines), 4)


def test_subtotals_and_means():
    rows = labelled(DAYS, CLICKS)
    lines = [TABLES["dates"][0], *rows[:2], "2025-07-01 Total,1,2,1,0,42", rows[2]]
    lines += [
        "2025-07-02 Total,0,0,1,1,18",
        "Grand Total,1,2,2,1,60",
        "Mean,0.33,0.67,0.67,0.33,20",
    ]
    with set_aside("line 4, line 6, line 7, line 8,"):
        assert read_events("\n".join(lines), 4).counts() == COUNTS


def test_aggregate_rows_of_two_kinds():
    with pytest.raises(gb.InputError, match="line 6 .*delete"):
        read_events(with_total("modes", "Total", False) + "\n,,,20", 4)
    days = ["1 May,a,0,1,5", "1 May,b,1,2,4", "1 May,Subtotal,1,3,9", "2 May,c,0,3,2"]
    with pytest.raises(gb.InputError, match="line 4 holds the sums or the means"):
        read_events("\n".join(["date,label,det1,det2,count", *days]), 4)


def test_a_row_after_the_total_may_be_an_aggregate_too():
    with pytest.raises(gb.InputError, match="line 6 follows the last aggregate row"):
        read_events(with_total("names", "Sum", False) + "\nPeak,1,1,1,1,30", 4)


def test_a_total_above_the_header():
    header, rows, total, counts = TABLES["dates"]
    with set_aside("line 1,"):
        assert read_events("\n".join([total.format("Total"), header, *rows]), 4).counts() == counts


def test_a_total_in_a_workbook():
    book = openpyxl.Workbook()
    for line in with_total("dates", "Total", False).split("\n"):
        book.active.append([int(cell) if cell.isdecimal() else cell for cell in line.split(",")])
    book.save(file := io.BytesIO())
    with set_aside("line 5,"):
        assert read_events(file.getvalue(), 4).counts() == COUNTS


def test_a_total_in_json():
    counts = {"0,1": 30, "1,2": 12, "2,3": 18}
    for content in (
        counts | {"total": 60},
        counts | {"total": 60, "sum": 60, "mean": 20},
        [{"pattern": key, "count": count} for key, count in (counts | {"sum": 60}).items()],
        {"pattern": [*counts, "Total"], "count": [*counts.values(), 60]},
    ):
        with set_aside("row 4,"):
            assert read_events(json.dumps(content), 4).counts() == COUNTS
    for content in (
        counts | {"": 60},
        counts | {"shots": 60},
        [{"modes": [0, 1]}, {"modes": [1, 2]}, {"modes": [2, 3]}, {"n_events": 3}],
        [[0, 1], [1, 2], [2, 3], {"total": 3}],
    ):
        with pytest.raises(gb.InputError, match="row 4 "):
            read_events(json.dumps(content), 4)


def test_a_long_table_with_a_total():
    shots = gb.sample(unitary(6, 1), 3, shots=3000, rng=1)
    frame = pd.DataFrame(shots.occupations).add_prefix("ch")
    frame.loc["Total"] = frame.sum()
    with set_aside("line 3002,"):
        np.testing.assert_array_equal(read_events(frame.to_csv()).modes, shots.modes)
    with pytest.raises(gb.InputError, match="line 3002 holds the sums"):
        read_events(frame.to_csv(index=False))


def test_the_remedies_for_an_event_that_looks_like_a_total():
    rows = ["0,1,10", "0,2,20", "0,3,30"]
    with pytest.raises(gb.InputError, match="move it in between"):
        read_events("\n".join(["a,b,count", *rows]))
    assert len(read_events("\n".join(["a,b,count", rows[0], rows[2], rows[1]]))) == 60
    with pytest.raises(gb.InputError, match="-1 for no photon"):
        read_events("a,b,count\n0,1,10\n0,2,20\n,,30")
    assert read_events("a,b,count\n0,1,10\n0,2,20\n-1,-1,30").counts()[(0,) * 6] == 30


@pytest.mark.parametrize(
    ("text", "events"),
    [
        ('pattern,count\n"(0, 1)",40\n"(0, 2)",10\n"(2, 3)",50', 100),
        ("sample,count\n1100,40\n0110,10\n0011,50", 100),
        (",0\n1001,40\n1010,10\n1100,50", 100),
        ("a,b,count\n0,1,40\n0,3,10\n,,7", 57),
        ("0,1\n0,2\n0,3", 3),
        ("note,a,b\nstart,0,1\n,0,3\n,1,2\n,0,2\n,2,2", 5),
        ("a,b,comment\n0,1,mean power low\n0,3,max\n1,2,total loss", 3),
    ],
)
def test_events_that_are_not_aggregates(text, events):
    assert len(read_events(text, 4, header=text[0] != "0")) == events


@pytest.mark.parametrize("layout", ["modes", "occupations"])
def test_our_own_short_files_are_read_in_silence(layout, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # there is no need to wait for the disk
    shots = gb.sample(unitary(3, 1), 3, shots=240, rng=1, noise=gb.Noise(transmittance=0.5))
    for start in range(0, len(shots), 3):
        shots[start : start + 3].save(tmp_path / "a.csv", format=layout)
        assert list(gb.load_samples(tmp_path / "a.csv", modes=3)) == list(shots[start : start + 3])


def test_a_total_is_not_a_row_of_a_matrix():
    with pytest.raises(gb.InputError, match="line 3 has 'Summe'.*delete it"):
        read_matrix("a,0.6,0.8\nb,0.8,-0.6\nSumme,1.4,0.2")


HEADER = "ch0,ch1,ch2,ch3"
EVENTS = ["1,1,0,0", "1,0,1,0", "1,0,0,1", "0,1,1,0", "0,1,0,1", "1,0,1,0", "0,0,1,1"]
UNREMARKED = [f"{HEADER},comment", *(f"{event}," for event in EVENTS)]


@pytest.mark.parametrize(
    "words",
    [
        "Ann Ann Ann Ann Max Max Max",
        "Max Ann Max Ann Max Ann Max",
        "Ann Ann Ann Ann Ann Ann Max",
        "std std std std hi-res hi-res hi-res",
        "SUM-1 SUM-1 SUM-1 SUM-1 x x x",
    ],
)
def test_a_name_is_not_the_label_of_an_aggregate(words):
    left = [f"by,{HEADER}", *labelled(words.split(), EVENTS)]
    right = [f"{HEADER},by", *labelled(EVENTS, words.split())]
    assert [len(read_events("\n".join(lines), 4)) for lines in (left, right)] == [7, 7]


@pytest.mark.parametrize(
    "content",
    [
        "pattern,count,comment\n1100,30,\n0110,12,\n0011,18,\n0000,60,Total",
        "photon_0,photon_1,count\n0,1,30\n1,2,12\n2,3,18\n-,-,60",
        json.dumps(
            [{"modes": [i, i + 1], "count": n} for i, n in enumerate([30, 12, 18])]
            + [{"modes": [], "count": 60, "type": "summary"}]
        ),
    ],
)
def test_a_total_that_a_remark_or_dashes_mark_is_set_aside(content):
    with set_aside("(line 5|row 4),"):
        assert read_events(content, 4).counts() == COUNTS


@pytest.mark.parametrize(
    ("lines", "line"),
    [
        ([*UNREMARKED, "3,2,4,3,Total"], 9),
        ([*UNREMARKED, "3,2,4,3,Total (without first)"], 9),
        ([*UNREMARKED, "1,1,1,1,Max"], 9),
        ([HEADER, *EVENTS, "4,3,4,3", "1,1,1,1"], 9),
        ([HEADER, *EVENTS, "4,3,4,3", "7,7,7,7"], 9),
        ([HEADER, *EVENTS[:4], "3,2,2,1", *EVENTS[4:], "1,1,2,2"], 6),
        ([f"id,{HEADER}", *labelled("1234567", EVENTS), ",1,1,1,1"], 9),
        ([f"run,{HEADER}", *labelled("abcdefg", EVENTS), "max,1,1,1,0"], 9),
    ],
)
def test_outdated_totals_maxima_and_unlabelled_subtotals_are_refused(lines, line):
    with pytest.raises(gb.InputError, match=f"line {line} .*delete"):
        read_events("\n".join(lines), 4)


def test_the_highest_count_with_no_pattern_may_be_a_outdated_total():
    text = "modes,count\n0 1,12\n0 2,30\n1 3,7\n{},42"
    with pytest.warns(UserWarning, match="line 5 has no pattern.*write -1"):
        assert len(read_events(text.format(""), 4)) == 91
    assert read_events(text.format(-1), 4).counts()[0, 0, 0, 0] == 42


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("in0,in1,note\n0.3,0.4,\n0.4,-0.3,\n0.3,0.1,Mean", "line 4 is marked 'Mean'"),
        ("0.3,0.4\n0.4,-0.3\n0.7,0.1", "line 3 holds the sums"),
        (",in0,in1\nout0,0.3,0.4\nout1,0.4,-0.3\n,0.35,0.05", "line 4 holds the sums or the means"),
        ("0.3,0.4,0.7\n0.4,-0.3,0.1", "last column holds the sums"),
        (",a,b\nA,0.3,0.4\nB,0.4,-0.3\nnorm,0.5,0.5", "except for norm"),
        ("a,b,Total\n0.3,0.4,0.25\n0.4,-0.3,0.25", "except for Total"),
    ],
)
def test_other_aggregates_of_a_matrix_are_refused(text, message):
    with pytest.raises(gb.InputError, match=message):
        read_matrix(text)


@pytest.mark.parametrize(
    "text",
    [
        "3,7\n4,5\n7,12",
        "0.707,0.408\n0,-0.816\n0.707,-0.408",
        "0.5,0.1\n0.5,0.1\n0.5,0.1",
        "o0,0.3,0.4\no1,0.4,-0.3\no2,0.7,0.1",
    ],
)
def test_rows_of_a_matrix_that_are_not_aggregates(text):
    assert read_matrix(text).shape == (3, 2)
