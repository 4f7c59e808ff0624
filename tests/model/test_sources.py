"""`gb.sources`, and the checks of ``photon_numbers`` and of a `Superposition`."""

import copy
import math
import pickle

import numpy as np
import perceval as pcvl
import pytest
from scipy import stats

import gpuboson as gb
from gpuboson._model.settings import Settings


def labelled(*texts):
    return dict(zip(map(pcvl.BasicState, texts), [0.6, 0.8], strict=True))


def assert_cut_from(found, whole):
    """Checks that a list is the shortest start of `whole` that leaves less than 1e-12."""
    assert found == pytest.approx(whole[: len(found)], rel=1e-11, abs=1e-300)
    assert math.fsum(whole[len(found) :]) < 1e-12 <= math.fsum(whole[len(found) - 1 :])


@pytest.mark.parametrize("mean", [0, 1e-14, 1e-5, 0.1, 1, 15])
def test_thermal_and_coherent_light_follow_their_laws(mean):
    k = np.arange(3000)
    assert_cut_from(gb.sources.coherent(20 * mean), stats.poisson.pmf(k, 20 * mean))
    assert_cut_from(gb.sources.thermal(mean), (mean / (1 + mean)) ** k / (1 + mean))


@pytest.mark.parametrize("threshold", [True, False])
@pytest.mark.parametrize("efficiency", [1, 0.6, 1e-4])
@pytest.mark.parametrize("squeezing", [0.01, 0.3, 1.5])
def test_spdc_is_the_signal_given_its_herald(squeezing, efficiency, threshold):
    pairs = np.arange(3000)
    herald = stats.binom(pairs, efficiency)
    joint = math.tanh(squeezing) ** (2 * pairs) * (herald.sf(0) if threshold else herald.pmf(1))
    found = gb.sources.spdc(squeezing, herald_efficiency=efficiency, threshold=threshold)
    assert_cut_from(found, joint / joint.sum())


def test_the_weakest_spdc_and_a_perfect_herald_give_single_photons():
    assert gb.sources.spdc(0) == gb.sources.spdc(5, threshold=False) == [0, 1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gb.sources.spdc(-1), "squeezing must be one real number"),
        (lambda: gb.sources.spdc(0.1j), "squeezing must be one real number"),
        (lambda: gb.sources.spdc([0.1, 0.2]), "once for each"),
        (lambda: gb.sources.spdc(30), "lower squeezing"),
        (lambda: gb.sources.spdc(0.1, herald_efficiency=0), "above 0"),
        (lambda: gb.sources.spdc(0.1, herald_efficiency=60), "percentage"),
        (lambda: gb.sources.spdc(0.1, threshold="no"), "threshold"),
        (lambda: gb.sources.thermal(math.nan), "mean must be"),
        (lambda: gb.sources.thermal(True), "mean must be"),
        (lambda: gb.sources.thermal(100), "limit of 512"),
        (lambda: gb.sources.thermal(math.inf), "limit of 512"),
        (lambda: gb.sources.coherent(10**400), "limit of 512"),
        (lambda: gb.Noise(photon_numbers=[0.9, 0.05]), "adds up to 0.95"),
        (lambda: gb.Noise(photon_numbers=[[0, 1], [0.5, 0.6]]), r"photon_numbers\[1\]"),
        (lambda: gb.Noise(photon_numbers=[0, 98, 2]), "each from 0 to 1"),
        (lambda: gb.Noise(photon_numbers=[1.5, -0.5]), "each from 0 to 1"),
        (lambda: gb.Noise(photon_numbers=[0, [0, 1]]), "must list"),
        (lambda: gb.Noise(photon_numbers=[]), "must list"),
        (lambda: gb.Noise(photon_numbers=1), "must list"),
        (lambda: gb.Noise(photon_numbers={0: 0.5, 1: 0.5}), "photon_numbers"),
        (lambda: gb.Noise(photon_numbers=[0] * 600 + [1]), "limit is 512"),
        (lambda: gb.Noise(g2=0.01, photon_numbers=[0, 1]), "drop g2"),
        (lambda: gb.Noise(0.5, photon_numbers=[0, 1]), "drop brightness"),
        (lambda: gb.sample(np.eye(3), 2, noise=gb.Noise(photon_numbers=[[0, 1]] * 3)), "2 sources"),
        (lambda: gb.Superposition({}), "must map Fock states"),
        (lambda: gb.Superposition([(1, 0), (0, 1)]), "must map Fock states"),
        (lambda: gb.Superposition({0: 1, 1: 1}), "each key"),
        (lambda: gb.Superposition({"|1,0>": 1}), "each key"),
        (lambda: gb.Superposition({(1, -1): 1}), "term"),
        (lambda: gb.Superposition({(1, 0.5): 1}), "term"),
        (lambda: gb.Superposition({(600, 0): 1}), "limit is 512"),
        (lambda: gb.Superposition({(1, 0): 0.6, (1,): 0.8}), "of 1 and of 2 modes"),
        (lambda: gb.Superposition({(0, 1): 0.6, range(2): 0.8}), "twice"),
        (lambda: gb.Superposition({(1, 0): "1"}), "must be numbers"),
        (lambda: gb.Superposition({(1, 0): math.nan}), "an amplitude"),
        (lambda: gb.Superposition({(1, 0): 0}), "all 0"),
        (lambda: gb.Superposition({pcvl.BasicState("|{0},{1}>"): 1}), "different labels"),
        (lambda: gb.Superposition(labelled("|{0},0>", "|0,{1}>")), "different labels"),
        (lambda: gb.Superposition(labelled("|{a:0},0>", "|0,{a:1}>")), "different labels"),
        (lambda: gb.sample(np.eye(2), pcvl.StateVector([1, 0])), "gpuboson.Superposition"),
        (lambda: gb.sample(np.eye(3), gb.Superposition({(1, 0): 1})), "has 3 columns"),
    ],
)
def test_bad_light_is_refused(make, message):
    with pytest.raises(gb.InputError, match=message):
        make()


def test_photon_numbers_have_one_form_however_they_are_given():
    lists = [[0, 0.75, 0.25], [0.5, 0.5]]
    padded = np.array([[0, 0.75, 0.25, 0], [0.5, 0.5, 0, 0]], np.float32)
    assert len({gb.Noise(photon_numbers=given) for given in (lists, padded, iter(lists))}) == 1


def test_single_photons_keep_the_shots_of_ideal_sources():
    matrix = gb.haar_unitary(5, rng=1)
    listed = gb.sample(matrix, 3, shots=50, rng=1, noise=gb.Noise(photon_numbers=[0, 1, 0]))
    assert (listed.modes == gb.sample(matrix, 3, shots=50, rng=1).modes).all()


@pytest.mark.parametrize("scale", [1e-200, 1.001, 1e200])
def test_a_superposition_is_normalised_with_a_warning(scale):
    with pytest.warns(UserWarning, match="divided by it"):
        state = gb.Superposition({(1, 0): 0.6 * scale, (0, 1): 0.8j * scale, (1, 1): 0})
    assert state.terms == pytest.approx({(1, 0): 0.6, (0, 1): 0.8j}, abs=1e-15)


def test_a_superposition_keeps_its_bits_in_every_copy():
    rng = np.random.default_rng(0)
    amplitudes = rng.normal(size=40) + 1j * rng.normal(size=40)
    amplitudes = (amplitudes / np.linalg.norm(amplitudes)).astype(np.complex64)
    terms = {(k, 40 - k): amplitude for k, amplitude in enumerate(amplitudes)}
    state = gb.Superposition(terms)
    copies = [
        gb.Superposition(dict(reversed(terms.items()))),
        gb.Superposition({pcvl.BasicState(list(key)): value for key, value in terms.items()}),
        gb.Superposition(state.terms),
        copy.deepcopy(state),
        pickle.loads(pickle.dumps(state)),
        Settings.from_json(Settings(superposition=state).to_json()).superposition,
    ]
    assert {*copies} == {state}
    with pytest.raises(TypeError):
        state.terms[0, 40] = 1


def test_a_lower_cutoff_gives_a_longer_list():
    whole = 1e-3 ** np.arange(50) / 1.001 ** np.arange(1, 51)
    assert gb.sources.thermal(1e-3, cutoff=1e-40) == pytest.approx(whole[:14], rel=1e-12, abs=0)
    with pytest.raises(gb.InputError, match="cutoff must be"):
        gb.sources.coherent(1, cutoff=0.01)


@pytest.mark.parametrize("source", [gb.sources.thermal, gb.sources.coherent])
@pytest.mark.parametrize("mean", [1e-3, 1e-4])
def test_a_selection_as_rare_as_the_cut_gets_a_warning(source, mean):
    matrix, fourfold = gb.haar_unitary(4, rng=1), gb.PostSelect(detected=4)
    noise = gb.Noise(photon_numbers=source(mean))
    for function in gb.sample, gb.distribution:
        with pytest.warns(UserWarning, match="lower cutoff"):
            function(matrix, 4, noise=noise, postselect=fourfold)
    with pytest.warns(UserWarning, match="lower cutoff"):
        gb.probability(matrix, 4, [1, 1, 1, 1], noise=noise)


def test_with_a_lower_cutoff_weak_thermal_light_gives_all_outcomes_equally():
    noise = gb.Noise(photon_numbers=gb.sources.thermal(1e-4, cutoff=1e-40))
    fourfold = gb.PostSelect(detected=4)
    found = gb.distribution(gb.haar_unitary(4, rng=1), 4, noise=noise, postselect=fourfold)
    assert list(found.values()) == pytest.approx([1 / 35] * 35, rel=1e-9)


def test_a_selection_that_a_sure_dark_count_rules_out_is_refused():
    device = {
        "noise": gb.Noise(photon_numbers=[0.1, 0.8, 0.1]),
        "detectors": gb.Detectors(dark_count=[1, 0]),
        "postselect": gb.PostSelect(detected=0),
    }
    with pytest.raises(gb.InputError, match="cannot succeed"):
        gb.probability(gb.haar_unitary(2, rng=1), 1, [0, 0], **device)


def test_entries_for_each_source_need_sorted_scattershot_sources():
    noise = gb.Noise(photon_numbers=[[0, 0, 1], [0, 1]])
    with pytest.raises(gb.InputError, match="sort the sources"):
        gb.sample(np.eye(3), gb.Scattershot(2, [2, 0]), noise=noise)
    with pytest.warns(UserWarning, match="rows of overlaps are taken in that order"):
        gb.sample(np.eye(3), gb.Scattershot(2, [2, 0]), noise=gb.Noise(overlaps=np.eye(2)))
    for sources in [0, 2], {2, 0}:
        assert gb.sample(np.eye(3), gb.Scattershot(2, sources), noise=noise)[0] == (2, 0, 1)
