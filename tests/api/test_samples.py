"""`Samples` as a sequence, and how it, `Sampler` and `Report` show themselves."""

import dataclasses
import html.parser
import pickle
from collections import Counter

import numpy as np
import pytest

import gpuboson as gb

from ..oracles import unitary

U = unitary(6, 1)
LOSS = gb.Noise(transmittance=0.6)


def counted_patterns(shots):
    return [tuple(row.count(mode) for mode in range(6)) for row in shots.modes.tolist()]


def test_a_shot_is_its_pattern():
    shots = gb.sample(U, 3, shots=10_000, rng=1, noise=LOSS)  # several blocks, and lost photons
    patterns = counted_patterns(shots)
    assert list(shots) == patterns
    assert [shots[0], shots[np.int64(7)], shots[-1]] == [patterns[0], patterns[7], patterns[-1]]
    assert {type(count) for count in shots[0]} == {int}
    assert Counter(shots) == shots.counts()
    assert patterns[5] in shots
    assert (9,) * 6 not in shots
    assert list(reversed(shots[:3])) == patterns[2::-1]
    np.testing.assert_array_equal(np.asarray(shots), patterns)
    assert not np.shares_memory(np.array(shots), shots.occupations)


PARTS = {
    "slice": slice(3, 9),
    "end": slice(-4, None),
    "empty": slice(9, 3),
    "steps": slice(None, None, -3),
    "mask": np.arange(20) % 3 == 1,
    "list mask": [True, False] * 10,
    "none": np.zeros(20, bool),
    "indices": [5, 2, 2, -1],
    "no indices": [],
}


@pytest.mark.parametrize("which", PARTS.values(), ids=PARTS)
def test_a_part_is_those_shots_of_the_same_job(which, tmp_path):
    sampler = gb.Sampler(U, gb.Scattershot(3), rng=1)
    first = sampler.sample(10)
    shots = sampler.sample(20)
    assert len(shots.occupations) == 20  # this is cached, and a part must not inherit it
    indices = np.arange(20)[which]
    part = shots[which]
    part.save(tmp_path / "part.npz")
    for one in part, gb.load_samples(tmp_path / "part.npz"), pickle.loads(pickle.dumps(part)):
        assert isinstance(one, gb.Samples)
        assert list(one) == [counted_patterns(shots)[place] for place in indices]
        assert one.shot_numbers.tolist() == (10 + indices).tolist()
        assert one[1:].shot_numbers.tolist() == (10 + indices[1:]).tolist()
        assert (one.trials, len(one.occupations), one.seed) == (len(indices), len(indices), 1)
        assert one.input_state == first.input_state
        np.testing.assert_allclose(gb.probability(U, one.input_state, one), one.probabilities)


def test_a_part_of_selected_shots_does_not_claim_their_trials(tmp_path):
    shots = gb.sample(U, 3, shots=50, rng=1, postselect=gb.PostSelect(collision_free=True))
    assert shots[:].trials == shots.trials > 50
    assert shots[:10].trials is None
    shots[:10].save(tmp_path / "part.npz")
    assert gb.load_samples(tmp_path / "part.npz").trials is None
    with np.load(tmp_path / "part.npz") as stored:
        assert stored["format_version"] == 2  # gpuboson 0.1.0 would call it damaged


def test_a_file_of_version_1_without_trials_is_damaged(tmp_path):
    gb.sample(U, 3, shots=5, rng=1).save(tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as stored:
        np.savez(tmp_path / "b.npz", **{name: stored[name] for name in stored if name != "trials"})
    with pytest.raises(gb.InputError, match="damaged"):
        gb.load_samples(tmp_path / "b.npz")


@pytest.mark.parametrize("which", [5, -6, [0, 5], np.ones(4, bool)])
def test_an_index_out_of_range(which):
    with pytest.raises(IndexError):
        gb.sample(U, 3, shots=5)[which]


@pytest.mark.parametrize("which", [1.0, "modes", (0, 1), True, None, [[0]], np.s_[:, 0]], ids=str)
def test_an_index_of_another_kind(which):
    with pytest.raises(TypeError, match="an int, a slice"):
        gb.sample(U, 3, shots=5)[which]


def test_patterns_need_the_number_of_modes(tmp_path):
    gb.sample(U, 3, shots=5, rng=1).save(tmp_path / "a.csv")
    shots = gb.load_samples(tmp_path / "a.csv")
    assert repr(shots[:2]) == "<Samples: 2 shots of 3 photons>"
    with pytest.raises(gb.InputError, match="modes=M"):
        shots[0]


def test_reprs_say_what_the_job_is():
    sampler = gb.Sampler(U, 3, rng=7, noise=LOSS, backend="cpu")
    job = "in 6 modes, noisy sources, seed=7, backend='cpu'"
    assert repr(sampler.sample(1000)) == f"<Samples: 1,000 shots of 0 to 3 photons {job}>"
    assert repr(sampler) == f"<Sampler: 3 photons {job}, next shot 1,000>"


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = Counter(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags[tag] += 1

    def handle_data(self, data):
        self.texts.append(data)


def test_a_notebook_shows_a_report_as_tables_of_text():
    report = gb.validate(U, 3, gb.sample(U, 3, shots=600, rng=1), rng=2, fit=True, budget=5)
    assert repr(report) == f"<Report on 600 events: {report.verdict}>"
    markup = "<script>alert(1)</script> & <b>"
    tests = [dataclasses.replace(test, sentence=markup) for test in report.tests]
    page = Page(dataclasses.replace(report, notes=[markup], tests=tests)._repr_html_())
    assert set(page.tags) == {"div", "p", "strong", "table", "thead", "tbody", "tr", "th", "td"}
    assert page.texts.count(markup) == len(tests)
    names = {test.name for test in tests}
    assert {report.verdict, f"Note: {markup}", "assumed", "fidelity", *names} <= set(page.texts)
