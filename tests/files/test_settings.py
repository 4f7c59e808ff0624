"""Files with several settings: a key picks one, also within JSON lists, and none are pooled."""

import io
import json
import re

import numpy as np
import pytest

import gpuboson as gb

from ..oracles import unitary
from .readers import follow, read_events, read_matrix

COUNTS = [{(1, 0, 1, 0): 3, (0, 2, 0, 0): 1}, {(1, 0, 1, 0): 2, (0, 0, 1, 1): 5}]
SAME_PATTERNS = [COUNTS[0], {(1, 0, 1, 0): 6, (0, 2, 0, 0): 2}]
MATRICES = [unitary(3, 1), unitary(3, 2)]


def keyed(counts, form="{}", separator=","):
    return {form.format(separator.join(map(str, key))): n for key, n in counts.items()}


def listed(counts):
    return [key for key, n in counts.items() for _ in range(n)]


def serialised(counts):
    return ":PCVL:BSCount:{" + ";".join(f"{k}={n}" for k, n in keyed(counts, "|{}>").items()) + "}"


def keys_offered(read, content, **options):
    with pytest.raises(gb.InputError, match="key=") as caught:
        read(content, **options)
    return re.findall(r"'([^']+)' \(", str(caught.value))


SCANS = {
    "records": lambda c: {"steps": [{"theta": 0.5, "counts": keyed(result)} for result in c]},
    "with inputs": lambda c: [
        {"lit": [0, 1], "counts": keyed(result, separator="")} for result in c
    ],
    "lists": lambda c: [{"samples": listed(result)} for result in c],
    "bare lists": lambda c: list(map(listed, c)),
    "numbered lists": lambda c: dict(enumerate(map(listed, c))),
    "bare counts": lambda c: {"results": list(map(keyed, c))},
    "named counts": lambda c: {f"s{i}": keyed(result, separator="") for i, result in enumerate(c)},
    "named kets": lambda c: {f"s{i}": keyed(result, "|{}>") for i, result in enumerate(c)},
    "numbered counts": lambda c: dict(enumerate(map(keyed, c))),
    "perceval": lambda c: {"results_list": [{"results": serialised(result)} for result in c]},
    "jobs": lambda c: {f"job{i}": {"results": serialised(result)} for i, result in enumerate(c)},
    "in a string": lambda c: {"results": json.dumps([{"counts": keyed(result)} for result in c])},
    "after a failure": lambda c: [{"counts": None}, *({"counts": keyed(result)} for result in c)],
}


@pytest.mark.parametrize("counts", [COUNTS, SAME_PATTERNS], ids=["other patterns", "the same"])
@pytest.mark.parametrize("form", SCANS)
def test_each_key_that_the_error_offers_gives_its_setting(form, counts):
    content = json.dumps(SCANS[form](counts))
    keys = keys_offered(read_events, content, modes=4)
    found = [read_events(content, 4, key=key).counts() for key in keys if "lit" not in key]
    assert found == counts


def test_json_lines_of_settings():
    content = "\n".join(json.dumps({"theta": 1, "counts": keyed(result)}) for result in COUNTS)
    assert keys_offered(read_events, content, modes=4) == ["0/counts", "1/counts"]
    for key in "1", "1/counts", "1.counts", "/1/counts":
        assert read_events(content, 4, key=key).counts() == COUNTS[1]
    with pytest.raises(gb.InputError, match="nothing named '2/counts'"):
        read_events(content, 4, key="2/counts")


def test_a_key_reaches_into_a_long_scan():
    content = json.dumps(
        {"steps": [dict.fromkeys("abcdefghijk", 0) | {"n": keyed(COUNTS[0])}] * 1000}
    )
    assert read_events(content, 4, key="steps/999/n").counts() == COUNTS[0]


def test_an_answer_with_json_in_a_string():
    results = json.dumps({"results": serialised(COUNTS[0]), "physical_perf": 0.5})
    answer = {"id": "7", "log": "[done]", "partial": [], "results": results}
    for content in json.dumps(answer), json.dumps(json.dumps(answer)), json.dumps([answer]):
        assert read_events(content, 4).counts() == COUNTS[0]
    assert read_events(json.dumps(answer), 4, key="results/results").counts() == COUNTS[0]


def test_records_with_remarks_in_them_are_still_events():
    records = [{"modes": modes, "meta": {"by": "Li", "tags": ["a"]}} for modes in ([0, 5], [1, 2])]
    assert read_events(json.dumps(records)).modes.tolist() == [[0, 5], [1, 2]]


def parts(u, real="re", imaginary="im"):
    return {real: u.real.tolist(), imaginary: u.imag.tolist()}


def npz(arrays):
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(
            {"chips": [{"name": "a", "U": parts(u, "real", "imaginary")} for u in MATRICES]}
        ),
        json.dumps(list(map(parts, MATRICES))),
        json.dumps([{"U": np.dstack([u.real, u.imag]).tolist()} for u in MATRICES]),
        json.dumps({"answer": json.dumps([{"U": parts(u)} for u in MATRICES])}),
        npz(parts(MATRICES[0], "U_re", "U_im") | parts(MATRICES[1], "V_re", "V_im")),
    ],
    ids=range(5),
)
def test_each_key_that_the_error_offers_gives_a_whole_matrix(content):
    found = [read_matrix(content, key=key) for key in keys_offered(read_matrix, content)]
    np.testing.assert_array_equal(found, MATRICES)


def test_a_number_picks_a_matrix_of_a_bare_list():
    content = json.dumps([np.dstack([u.real, u.imag]).tolist() for u in MATRICES])
    np.testing.assert_array_equal(read_matrix(content, key="1"), MATRICES[1])


@pytest.mark.parametrize("name", ["setting", "angle (rad)", "Voltage", "delay (ps)"])
def test_a_column_of_settings_is_pooled_only_if_asked(name):
    text = f"{name},det1,det2,count\n0.5,0,1,3\n0.5,0,5,1\n{{}},2,2,4"
    assert len(read_events(text.format(0.5))) == 8
    with pytest.raises(gb.InputError, match="several settings"):
        read_events(text.format(1.5))
    assert len(follow(read_events, text.format(1.5), "columns")) == 8


def test_counts_that_are_added_across_an_unknown_column_are_reported():
    text = "heater,det1,det2,count\noff,0,1,3\noff,0,5,1\non,0,1,4"
    with pytest.warns(UserWarning, match="differ in 'heater'"):
        assert len(read_events(text)) == 8
    assert len(read_events(text, columns=["det1", "det2"])) == 8


@pytest.mark.parametrize(
    ("content", "sizes"),
    [
        ({"bar": {"1100": 50}, "cross": {"0011": 7}}, [50, 7]),
        ({"bar": {"1100": 50}, "mixed": {"1100": 2, "1010": 3}}, [50, 5]),
        ({"run1": {"1100": 50}, "run2": {"1010": 7}}, [50, 7]),
        ([{"counts": {"1100": 2, "1010": 3}}, {"counts": {"1100": 7}}], [5, 7]),
        ({"a": [[1, 1, 0, 0]], "b": [[1, 0, 1, 0], [0, 1, 1, 0]]}, [1, 2]),
        ({"A": ["1100", "1010", "1001"], "B": ["0110", "0101", "0011"]}, [3, 3]),
        ([None, {"1100": 3, "1010": 4}, {"1100": 1}], [7, 1]),
    ],
)
def test_no_setting_is_too_small_to_be_offered(content, sizes):
    text = json.dumps(content)
    keys = keys_offered(read_events, text, modes=4)
    assert [len(read_events(text, 4, key=key)) for key in keys] == sizes


def test_the_input_is_not_a_second_setting():
    content = {"input": [[1, 1, 0, 0]], "samples": [[1, 0, 1, 0], [0, 1, 1, 0]]}
    assert len(read_events(json.dumps(content), 4)) == 2


@pytest.mark.parametrize(("outer", "inner"), [("settings", "heater"), ("meta", "theta")])
def test_a_setting_within_a_field(outer, inner):
    def records(*values):
        return json.dumps([{"modes": [0, 5], "count": 3, outer: {inner: v}} for v in values])

    assert len(read_events(records(0, 0))) == 6
    with pytest.raises(gb.InputError, match="several settings"):
        read_events(records(0, 1))
    assert len(follow(read_events, records(0, 1), "columns")) == 6


def test_counts_of_several_settings_are_not_dropped():
    content = {"patterns": [[0, 1], [0, 2], [3, 5]], "counts": [[5, 6, 70], [1, 20, 3]]}
    with pytest.raises(gb.InputError, match="'counts' has 6 cells.*one setting"):
        read_events(json.dumps(content), key="patterns")


@pytest.mark.parametrize(
    "text",
    [
        "setting,row,col,re,im\nbar,0,0,1,0\nbar,1,1,1,0\ncross,0,1,1,0\ncross,1,0,1,0",
        "setting,in0,in1\nA,0.6,0.8\nA,0.8,-0.6\nB,0.8,-0.6\nB,0.6,0.8",
        "theta,in0,in1\n0,0.6,0.8\n0,0.8,-0.6\n0.5,0.8,-0.6\n0.5,0.6,0.8",
    ],
)
def test_the_matrices_of_several_settings_are_not_merged(text):
    with pytest.raises(gb.InputError, match="several settings"):
        read_matrix(text)


def test_real_splitters_are_not_pairs_of_parts():
    splitters = [[[0.6, 0.8], [0.8, -0.6]], [[0.8, -0.6], [0.6, 0.8]]]
    for content, key in (
        (json.dumps({"U": splitters}), "U/1"),
        ("\n".join(map(json.dumps, splitters)), "1"),
    ):
        with pytest.raises(gb.InputError, match="key="):
            read_matrix(content)
        np.testing.assert_array_equal(read_matrix(content, key=key), splitters[1])
