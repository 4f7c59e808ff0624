"""The first and last lines of a table: damaged rows, units, titles, notes and lists of entries."""

import re

import numpy as np
import pytest

import gpuboson as gb

from .readers import follow, read_events, read_matrix, saved, set_aside

HEADER = "day,d1,d2,d3,counts,remark"
ROWS = ["2025-07-01,1,1,0,7,fine", "2025-07-01,1,0,1,2,", "2025-07-02,0,1,1,4,fine"]
COUNTS = {(1, 1, 0): 7, (1, 0, 1): 2, (0, 1, 1): 4}
U = [[0.6, 0.8], [0.8, -0.6]]

# A header, some intact rows, and damaged rows that fit among them.
EVENT_TABLES = [
    (
        HEADER,
        ROWS,
        [
            "2025-07-03,n/a,0,0,5,fine",
            "2025-07-03,2,0,0,#N/A,fine",
            "2025-07-03,?,?,?,?,lost lock",
            "2025-07-03,#REF!,#REF!,#REF!,#REF!,",
            "2025-07-03,-,-,-,-,",
            "2025-07-03,2,O,0,5,",
            "2025-07-03,2,0",
            "2025-07-03",
            "yesterday,x,y,0,z,",
            ",#WERT!,#WERT!,#WERT!,#WERT!,",
        ],
    ),
    (
        "a,b,c",
        ["0,1,2", "0,0,2", "1,1,2"],
        ["x,0,1", ",0,1", "#SPILL!,0,1", "#NV,1,2", "n/a,n/a,n/a"],
    ),
    ("pattern,count", ["110,7", "101,2", "011,4"], ["1x0,5", "lost,5", "200,many", "#REF!,#REF!"]),
    ("state\tcount", ["|1,1,0>\t7", "|1,0,1>\t2"], ["|2,0\t5", "?\t5", "|2,0,0>\tn/a"]),
    ("ch1 ch2 ch3", ["1 1 0", "1 0 1", "0 1 1"], ["1 ? 0", "err 0 1", "NA NA NA"]),
    ("by,state", ["Li,|110>", "Bo,|101>", "Li,|011>"], ["Li,lost", "Bo,1O"]),
    ("shot ch1 ch2 ch3", ["1 1 1 0", "2 1 0 1", "3 0 1 1"], ["4 lost lost lost"]),
    ("bits", ["110", "101", "011"], ["1x0", "#N/A"]),
]
MATRIX_TABLES = [
    (
        "port,in1,in2",
        ["out2,0.1,0.2", "out3,0.3,0.4i", "out4,0.5,0.1"],
        [
            "out9,#VALUE!,0.5i",
            "out9,oops,0.5",
            "out9,err,err",
            "out9,,",
            "out9,0.5",
            "out9,-,-",
            "out9,1O,1O",
        ],
    ),
    (",H,V", ["a,0.1,0.2", "b,0.3,0.4", "c,0.5,0.1"], ["d,x,2", "d,n/a,n/a", "d,,"]),
    ("in1;in2", ["0,1;0,2", "0,3;0,4", "0,5;0,1"], ["#DIV/0!;#DIV/0!", "x;5", "#ZAHL!;0,2"]),
]


def damaged_tables():
    for read, tables in (read_events, EVENT_TABLES), (read_matrix, MATRIX_TABLES):
        for header, rows, damaged in tables:
            for row in damaged:
                yield pytest.param(read, header, rows, row, id=row)


@pytest.mark.parametrize(("read", "header", "rows", "damaged"), list(damaged_tables()))
def test_a_damaged_row_is_refused_wherever_it_stands(read, header, rows, damaged):
    for table in rows, rows * 30:
        for place in 0, 1, len(table):
            lines = [header, *table[:place], damaged, *table[place:]]
            with pytest.raises(gb.InputError, match=f"line {place + 2} "):
                read("\n".join(lines), **({"modes": 3} if read is read_events else {}))


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (read_events, "2025-07-01,n/a,0,5\n2025-07-01,0,1,2\n2025-07-02,1,2,5"),
        (read_events, "#N/A,#N/A\n0,1\n0,2"),
        (read_matrix, "out1,#VALUE!,0.5i\nout2,0.1,0.2\nout3,0.3,0.4"),
        (read_matrix, "out1,bad,bad\nout2,0.1,0.2\nout3,0.3,0.4"),
    ],
)
def test_a_damaged_first_row_is_not_a_header(read, text):
    with pytest.raises(gb.InputError, match="line 1 "):
        read(text)


def test_rows_of_one_length_below_a_longer_one_have_no_header_among_them():
    text = "run det1 det2 counts\nfirst 0 2 16\nmon 0 3 19\ntue 1 3 25\nwed 0 5 40"
    assert len(read_events(text)) == 100


def test_a_first_event_without_its_date_is_not_a_header():
    assert read_events("\n".join([HEADER, ",2,0,0,5,", *ROWS]), 3).counts()[2, 0, 0] == 5


@pytest.mark.parametrize(
    "units", [",-,-,-,-,", "-,-,-,-,-,-", "ISO,clicks,clicks,clicks,events,text"]
)
def test_a_row_of_units_is_set_aside(units):
    with set_aside("line 2,"):
        assert read_events("\n".join([HEADER, units, *ROWS]), 3).counts() == COUNTS


def test_units_say_what_a_column_holds():
    assert read_events("\n".join([HEADER, ",[-],[-],[-],[-],", *ROWS]), 3).counts() == COUNTS
    with pytest.raises(gb.InputError, match="frequencies"):
        read_events("\n".join([HEADER, ",-,-,-,1/s,", *ROWS]), 3)
    with set_aside("line 2,"):
        np.testing.assert_allclose(read_matrix("amp,phase\n-,deg\n0.6,180\n0.8,0"), [[-0.6], [0.8]])


@pytest.mark.parametrize("remark", ["run #3", "50 % power", '"a, b # c"', "see // log"])
def test_a_comment_mark_in_a_remark_starts_no_comment(remark):
    text = f"day,remark,det1,det2\n2025-07-01,ok,0,5\n2025-07-01,{remark},1,2\n2025-07-02,ok,3,3"
    assert read_events(text).modes.tolist() == [[0, 5], [1, 2], [3, 3]]


@pytest.mark.parametrize(
    ("read", "text", "lines"),
    [
        (
            read_events,
            "Chip 7\nwavelength,1550\na,b,c\n0,1,5\n\nchecked by Li",
            "line 1, line 2, line 6",
        ),
        (read_events, "two photons\n0 5\n1 2", "line 1"),
        (read_events, "run 7\nevents = [[0, 5], [1, 2]]\nthe end", "line 1, line 3"),
        (read_matrix, "our chip\n0.6 0.8\n0.8 -0.6", "line 1"),
        (read_matrix, "0.6,0.8\n0.8,-0.6\nmeasured in May", "line 3"),
        (read_matrix, "Chip 7\n  [,1] [,2]\n[1,] 0.6 0.8\n[2,] 0.8 -0.6", "line 1"),
    ],
)
def test_the_lines_that_are_set_aside_are_reported(read, text, lines):
    with set_aside(f"{lines},") as caught:
        read(text)
    assert [warning.filename.endswith("readers.py") for warning in caught] == [True]


def test_the_lines_that_are_set_aside_in_a_second_file_are_reported():
    with saved("imaginary part,\n0,0\n0,0", "im.csv") as path, set_aside("line 1 of im.csv"):
        np.testing.assert_array_equal(read_matrix("0.6,0.8\n0.8,-0.6", imag=path), U)


def test_comments_headers_and_prompts_are_not_reported():
    np.testing.assert_array_equal(read_matrix("# Chip 7\nin1,in2\n0.6,0.8\n0.8,-0.6\n# end"), U)
    np.testing.assert_array_equal(read_matrix(">> U\nU =\n 0.6 0.8\n 0.8 -0.6\n>>"), U)


SPARSE = [[0, 7, 0], [2, 0, 3], [5, 0, 4]]


@pytest.mark.parametrize("sizes", ["3 5", "3 5 int", "3 3 5", None])
@pytest.mark.parametrize("value", ["{}", "{}.0", "{}.0 0.0"])
@pytest.mark.parametrize(("separator", "first"), [(" ", 0), (",", 1)])
def test_the_advice_for_sparse_triplets_gives_their_matrix(sizes, value, separator, first):
    entries = [(i + first, j + first, x) for (i, j), x in np.ndenumerate(SPARSE) if x]
    body = "".join(f"{i} {j} {value.format(x)}\n" for i, j, x in entries)
    text = f"{sizes}\n{body}" if sizes else body
    with pytest.raises(gb.InputError, match="list of rows, columns and values") as caught:
        read_matrix(text.replace(" ", separator))
    by_rows, by_columns = re.findall("'(.+?)'", str(caught.value))
    body = body.replace(" ", separator)
    np.testing.assert_array_equal(read_matrix(f"{by_rows}\n{body}"), SPARSE)
    np.testing.assert_array_equal(read_matrix(f"{by_columns}\n{body}").T, SPARSE)


def test_three_triplets_are_not_a_dense_matrix():
    with pytest.raises(gb.InputError, match="line 1 seems to give the size"):
        read_matrix("3 3\n0 0 2.0\n1 1 3.0\n2 2 5.0")


@pytest.mark.parametrize(
    "text",
    [
        "".join(f"{','.join(row)}\n" for row in [[*"abcdefgh", "trigger"], *["101000001"] * 2]),
        "".join(
            f"{','.join(row)}\n"
            for row in [[*(f"c{i}" for i in range(8)), "y"], "101000001", "101000001"]
        ),
    ],
)
def test_a_long_list_of_columns_in_an_error_can_be_pasted(text):
    assert follow(read_events, text, "columns", modes=8).modes.tolist() == [[0, 2], [0, 2]]


@pytest.mark.parametrize("units", ["s,0/1,0/1,0/1", "UTC,n/a,n/a,n/a"])
def test_units_that_look_like_damaged_numbers(units):
    with set_aside("line 2,"):
        assert len(read_events(f"time,ch0,ch1,ch2\n{units}\n0.1,1,1,0\n0.4,1,0,1", 3)) == 2


@pytest.mark.parametrize(("unit", "quarter"), [("pi", 0.5), ("turns", 0.25)])
def test_units_of_a_phase(unit, quarter):
    with set_aside("line 2,"):
        found = read_matrix(f"row,col,abs,phase\n-,-,-,{unit}\n0,0,1,{quarter}\n1,1,1,0")
    np.testing.assert_allclose(found, [[1j, 0], [0, 1]])


@pytest.mark.parametrize(
    "text",
    [
        "note,a,b,c\nok,1,1,0\n#2 relocked,1,0,1\nok,0,1,1",
        "note,a,b,c\nok,1,1,0\n% drift high,1,0,1\nok,0,1,1",
        "file,a,b,c\nC:/a.dat,1,1,0\n//nas/b.dat,1,0,1\nC:/a.dat,0,1,1",
        "pattern count\n110 12\n#### 30\n011 4",
    ],
)
def test_a_comment_that_looks_like_a_row_is_reported(text):
    with pytest.warns(UserWarning, match="look like rows: line 3"):
        read_events(text, 3)


@pytest.mark.parametrize(
    "text",
    [
        "# by,0,1,2\nLi,1,1,0\n# relocked, 2 times\nBo,0,1,1\n#Total,1,2,1",
        "1,1,0\n#1,0,1\n0,1,1",
        "day,a,b,c\n2025-07-01,1,1,0\n# 2025-07-01,1,0,1\n2025-07-02,0,1,1",
    ],
)
def test_other_comments_are_skipped_in_silence(text):
    assert len(read_events(text, 3, layout="occupations")) == 2


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_matrix, "O.6,O.8\n0.8,-0.6", "line 1 .*damaged"),
        (read_events, "l10000\n101000\n011000", "line 1 .*damaged"),
        (read_matrix, "0.6,0.8,0\n,,\n0,0,1", "line 2 has only empty cells"),
        (read_matrix, "(1,1)  0.6\n(2,1)  0.8\n(1,2)  0.8\n(2,2)  -0.6", "printed sparse matrix"),
        (
            read_matrix,
            '{"shape": [3, 3], "entries": [{"row": 0, "col": 0, "value": 1}, '
            '{"row": 1, "col": 1, "value": 1}]}',
            r"its shape is \(3, 3\)",
        ),
    ],
)
def test_what_would_lose_a_row_is_refused(read, text, message):
    with pytest.raises(gb.InputError, match=message):
        read(text)


def test_rows_that_may_be_cut_short_are_reported():
    with set_aside("line 2,"):
        read_matrix(",in0,in1\nout\nout1,0.8,-0.6")
    text = "photon_0,photon_1,photon_2\n0,1,2\n1,2,3\n0,3,5\n0,2"
    with pytest.warns(UserWarning, match="may be cut short"):
        read_events(text)
    assert len(read_events(text + "\n")) == 4


def test_vectors_of_entries_beside_their_shape():
    content = '{"shape": [3, 3], "row": [0, 1, 2], "col": [1, 2, 0], "data": [1, 1, 1]}'
    np.testing.assert_array_equal(read_matrix(content), np.eye(3)[[1, 2, 0]])
