"""The role of each column of a table of events, and the arguments that settle it."""

import collections
import io
import itertools
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpuboson as gb
from gpuboson._files.events.headers import Role, role_of

from ..oracles import unitary
from .readers import read_events as read

SHOTS = gb.sample(unitary(6, 1), 3, shots=200, rng=2)
LOSSY = gb.sample(unitary(6, 1), 3, shots=200, rng=2, noise=gb.Noise(transmittance=0.6))
MODES = pd.DataFrame(SHOTS.modes, columns=["det1", "det2", "det3"])
OCCUPATIONS = pd.DataFrame(SHOTS.occupations, columns=[f"ch{i}" for i in range(6)])
TICKS = np.cumsum(np.random.default_rng(1).integers(1, 900, 200))
EXTRAS = {
    "timestamp": TICKS,
    "t (ns)": TICKS / 8,
    "Date": pd.to_datetime(TICKS, unit="s"),
    "day": pd.to_datetime(TICKS + 1.8e9, unit="s").strftime("%d %b %Y"),
    "event_id": np.arange(200),
    "shot": TICKS,
    "n_photons": 3,
    "total": 3,
    "n": 3,
    "run": 7,
    "operator": "A",
    "temperature": 21 + TICKS % 7 / 8,
}


def counted(frame, name="count"):
    return frame.value_counts().rename(name).reset_index()


def csv(frame, **options):
    return frame.to_csv(index=False, **options)


@pytest.mark.parametrize("frame", [MODES, OCCUPATIONS], ids=["modes", "occupations"])
@pytest.mark.parametrize("name", EXTRAS)
def test_an_id_a_time_or_a_total_is_neither_a_photon_nor_a_count(frame, name):
    np.testing.assert_array_equal(
        read(csv(frame.assign(**{name: EXTRAS[name]}))).modes, SHOTS.modes
    )


@pytest.mark.parametrize("frame", [MODES, OCCUPATIONS], ids=["modes", "occupations"])
@pytest.mark.parametrize("first", [TICKS, EXTRAS["Date"], TICKS / 8, np.arange(200)], ids=type)
def test_an_id_or_a_time_is_recognised_without_a_header(frame, first):
    text = frame.set_index(first).to_csv(header=False)
    np.testing.assert_array_equal(read(text).modes, SHOTS.modes)


@pytest.mark.parametrize("name", ["count", "Counts (60 s)", "Freq", "n", "n_events", "events"])
def test_counts_beside_patterns_are_used(name):
    table = counted(MODES, name)
    assert read(table.assign(rate=table[name] / 60).to_csv()).counts() == SHOTS.counts()


def test_beside_a_column_of_patterns_an_amount_is_the_count():
    assert read('pattern,weight\n"(0, 5)",2\n"(1, 1)",1').modes.tolist() == [[0, 5], [0, 5], [1, 1]]


def test_the_manuals_table_of_headers_matches_the_reader():
    page = (Path(__file__).parents[2] / "docs/files.md").read_text()
    rows = page.partition("| Headers such as | Are |\n|---|---|\n")[2].partition("\n\n")[0]
    roles = [
        set(map(role_of, re.findall("`(.+?)`", row.split(" | ")[0]))) for row in rows.split("\n")
    ]
    assert all(len(row) == 1 for row in roles)
    assert set().union(*roles) == set(Role) - {Role.UNKNOWN}


def test_columns_follow_their_numbers():
    clicks = pd.DataFrame(np.eye(12, dtype=bool), columns=[f"ch{i}" for i in range(12)])
    assert read(csv(clicks.sort_index(axis=1)), 12).modes.ravel().tolist() == list(range(12))


def test_one_row_for_each_photon():
    lists = [row[row >= 0] for row in LOSSY.modes]
    table = pd.DataFrame({"event": range(200), "channel": lists}).explode("channel")
    np.testing.assert_array_equal(read(csv(table)).modes, LOSSY.modes)
    assert read(csv(table.sample(frac=1, random_state=1))).counts() == LOSSY.counts()
    two_runs = pd.concat([table.assign(run=1), table.assign(run=2)])
    assert len(read(csv(two_runs))) == 400
    with pytest.raises(gb.InputError, match="several runs"):
        read(csv(two_runs.drop(columns="run")))


def test_an_event_of_no_photons_may_start_or_end_a_list_that_has_times():
    text = "time,det1,det2\n10:00:01,,\n10:00:02,0,5\n10:00:03,2,\n10:00:04,,\n"
    assert read(text).modes.tolist() == [[-1, -1], [0, 5], [2, -1], [-1, -1]]


def test_a_printed_frame_keeps_labels_and_times_that_have_spaces():
    frame = OCCUPATIONS.add_prefix("my ").assign(time=EXTRAS["Date"])
    np.testing.assert_array_equal(read(frame.to_string()).modes, SHOTS.modes)


def npz(**arrays):
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


PATTERNS, COUNTS = np.unique(SHOTS.occupations, axis=0, return_counts=True)
DETECTORS = ["det1", "det2", "det3"]
RAGGED = "".join(",".join(map(str, row[row >= 0])) + "\n" for row in LOSSY.modes)
LONG = "event,mode\n" + "".join(
    f"{event},{mode}\n" for (event, _), mode in np.ndenumerate(LOSSY.modes) if mode >= 0
)
ONCE = collections.Counter(dict.fromkeys(SHOTS.counts(), 1))


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        (csv(counted(MODES, "size")), "'size'.*count='size'", {"count": "size"}, SHOTS),
        (csv(counted(MODES, "y")), "columns=", {"columns": DETECTORS, "count": -1}, SHOTS),
        (csv(MODES.assign(trigger=1)), "'trigger'.*columns=", {"columns": DETECTORS}, SHOTS),
        (csv(counted(MODES, "clicks")), "'clicks'", {"count": "clicks"}, SHOTS),
        (csv(counted(MODES, "#")), "'#'", {"count": "#"}, SHOTS),
        (csv(counted(MODES, "counts in run 2")), "count=", {"count": 3}, SHOTS),
        (csv(MODES.assign(trigger=1)), "count=", {"count": False}, SHOTS),
        (csv(MODES.assign(x=1), header=False), "column 3", {"columns": range(3)}, SHOTS),
        (csv(MODES.set_axis(range(3), axis=1)), "header=True", {"header": True}, SHOTS),
        (RAGGED, "vacuum=True", {"vacuum": True}, LOSSY),
        (LONG, "skips .*vacuum=True", {"vacuum": True}, LOSSY),
        (npz(a=SHOTS.modes, b=LOSSY.modes), "--events-key", {"key": "b"}, LOSSY),
        (npz(a=PATTERNS, w=COUNTS), "count='w'", {"count": "w"}, SHOTS),
        (npz(a=SHOTS.modes, counts=COUNTS), "count=False", {"count": False}, SHOTS),
        (csv(counted(MODES, "rate")), "frequencies.*count=False", {"count": False}, ONCE),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_the_remedy_that_an_error_names_works(content, message, options, expected):
    with pytest.raises(gb.InputError, match=message):
        read(content)
    assert read(content, **options).counts() == (ONCE if expected is ONCE else expected.counts())


def test_the_other_values_of_the_arguments_that_errors_name_work_too():
    assert read("0,1,2\n" + csv(MODES, header=False), header=False).modes[0].tolist() == [0, 1, 2]
    assert len(read(RAGGED, vacuum=False)) == np.count_nonzero(LOSSY.modes[:, 0] >= 0) < 200
    assert len(read(LONG, vacuum=False)) == len(read(RAGGED, vacuum=False))
    assert read("time,channel\n5,0\n9,3", columns=["channel"]).modes.tolist() == [[0], [3]]
    assert read("a,b\n1,0\n1,0", 2, "occupations", columns=["b", "a"]).counts() == {(0, 1): 2}


def test_a_sorted_table_of_rising_counts_is_not_a_list_of_times():
    pairs = list(itertools.combinations(range(4), 2))
    text = "".join(f"{pair}\t{10 * (i + 1)}\n" for i, pair in enumerate(pairs))
    assert len(read(text)) == 210


def test_a_first_pattern_is_not_a_header():
    assert read("01\n10\n11", 2).counts() == {(0, 1): 1, (1, 0): 1, (1, 1): 1}


def test_long_strings_of_digits_keep_them_all():
    text = "event,t,bits,count\n1,5,10000000000000000001,2\n2,9,11000000000000000000,1"
    assert read(text, 20).modes.tolist() == [[0, 19], [0, 19], [0, 1]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (csv(MODES.value_counts(normalize=True).reset_index()), "frequencies"),
        (json.dumps({"110000": 0.25, "000011": 0.75}), "not rates or frequencies"),
        (npz(patterns=PATTERNS, probabilities=COUNTS / 200), "frequencies"),
        ("timestamp,channel\n765,1\n766,4\n1338,0", "raw time tags.*window"),
        ("event,photon,mode\n0,0,1\n0,1,2\n1,0,0\n1,1,3", "share values of event"),
        ("1767607200,0,2\n1767607201,1,3", "unclear what column 0"),
        ('a,b,count\n0,1,"2,000"', "thousands"),
        ("pattern,count\n20010,12\n110100,8\n12,4", "leading zeros"),
        ("pattern,run1,run2\n110000,5,7\n101000,3,2", "unclear what 'run1', 'run2'"),
        ("event,channel\n0,1\n#REF!,2\n1,0\n1,3", "line 3 has no id"),
        ("0x05\n0x21", "mask"),
        (str(np.tile(SHOTS.occupations, (2, 1))), r"line 4 .*'\.\.\.'"),
        (str(OCCUPATIONS), r"'\.\.\.'"),
        (MODES.value_counts().to_string(), "line"),
        ("[ |1,0,0,0,0,0>, |0,1,0,0,0,0>, ... (size=200)]", r"'\.\.\.'"),
        (npz(a=SHOTS.occupations.T), "an event in each column"),
        (npz(a=SHOTS.occupations.ravel()), r"shape \(1200,\)"),
        (pd.DataFrame(SHOTS.modes).to_json(), "orient='split'"),
        ('{"110000": 3}\n{"110000": 1, "101000": 2}', "look like patterns"),
        ("{(0, 1): 3, (0, 2): 2", "cut short"),
        ("110000\n101000\n1?0010", "line 3"),
        ("|1x0,0,0,1,0>\n|1,1,0,0,0,0>\n|1,0,1,0,0,0>", "line 1"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_what_is_not_a_list_of_events_is_refused_with_its_cause(content, message):
    with pytest.raises(gb.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["det9"]}, "'det9'.*none of its columns: det1, det2, det3"),
        ({"columns": [0, 1], "count": "det1"}, "twice"),
        ({"columns": []}, "columns is empty"),
        ({"count": True}, "header or its position"),
        ({"key": "events"}, "no named arrays"),
        ({"key": 3}, "key must be"),
        ({"header": "yes"}, "header"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(gb.InputError, match=message):
        read(csv(MODES), **options)
