"""A code path never ignores a feature that it has not declared.

The job takes another path, or is refused with the feature's name. The tests add a made-up field,
``wobble``, to the classes of settings.
"""

import dataclasses
import inspect
import pickle

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._base.versions import NEWEST_VERSION
from gpuboson._exact import distribution, fock_distribution, moments, reports
from gpuboson._model import coincidences, detection, sources
from gpuboson._model.experiment_checks import check_experiment
from gpuboson._model.features import declare
from gpuboson._model.settings import Settings
from gpuboson._sampling.enumerated import is_enumerated
from gpuboson._validation import validate
from gpuboson._validation.events import has_closed_form

from ..oracles import unitary
from ..released import interface

U = unitary(4, 1)
STATE = [1, 1, 0, 0]
CLASSES = {"noise": gb.Noise, "detectors": gb.Detectors, "postselect": gb.PostSelect}


def with_new_field(cls, metadata):
    field = dataclasses.field(default=0, metadata=metadata)
    return dataclasses.make_dataclass(
        cls.__name__, [("wobble", float, field)], bases=(cls,), frozen=True
    )


FUTURE = {name: with_new_field(cls, declare(version=3)) for name, cls in CLASSES.items()}
FutureScattershot = with_new_field(gb.Scattershot, declare(version=3))

# Each public function or class, with each of its arguments that holds settings.
USES = [
    (name, argument)
    for name, value in interface.public_objects().items()
    if not (inspect.isclass(value) and issubclass(value, Exception))
    for argument in inspect.signature(value).parameters
    if argument in CLASSES
]
EXACT_USES = [use for use in USES if "_exact" in inspect.getfile(getattr(gb, use[0]))]


def call(name, folder=None, **keywords):
    """Calls a public name on a small device, with those of these arguments that it takes."""
    arguments = {
        "matrix": U,
        "input_state": STATE,
        "outputs": [0, 1, 1, 0],
        "bins": [[0], [1, 2]],
        "cost": lambda occupations: occupations[:, 0],
        "masks": [[1, 0, 1, 0]],
        "samples": gb.sample(U, STATE, shots=200, rng=1),
        "dir": folder,
        "shots": 20,
        "rng": 1,
        "budget": 0.1,
        "backend": "cpu",
    }
    function = interface.public_objects()[name]
    taken = inspect.signature(function).parameters
    return function(**{key: x for key, x in arguments.items() if key in taken} | keywords)


def numbers_in(result):
    """Returns the part of a public function's result that does not depend on timing."""
    if isinstance(result, gb.Sampler):
        result = result.sample(20)
    if isinstance(result, gb.Samples):
        return result.modes.tolist()
    if isinstance(result, gb.OutcomeTable):
        return [np.asarray(part).tolist() for part in result]
    if isinstance(result, gb.Report):
        return str(result)
    if isinstance(result, gb.Estimate | gb.RunStatus):
        return type(result)
    return result if isinstance(result, dict) else np.asarray(result).tolist()


def declare_supported(monkeypatch, name, *modules):
    """Adds the new field to the feature set of this name, in each module that holds it."""
    for module in modules:
        monkeypatch.setattr(module, name, getattr(module, name) | {"wobble"})


@pytest.fixture
def _sampled(monkeypatch):
    """Declares that the sampler supports the new field, as the first step of adding one does."""
    declare_supported(monkeypatch, "SOURCE_FEATURES", sources)
    declare_supported(monkeypatch, "DETECTION_FEATURES", detection)


def test_the_search_finds_the_public_functions():
    expected = {"sample", "Sampler", "estimate", "run", "validate", "probability", "correlations"}
    assert {name for name, _ in USES} > expected
    assert ("binned_distribution", "noise") in EXACT_USES


@pytest.mark.parametrize(("name", "argument"), USES)
def test_each_public_function_refuses_a_new_feature_by_name(name, argument, tmp_path):
    with pytest.raises(gb.InputError, match=f"`{name}`.* not support wobble; leave wobble at"):
        call(name, tmp_path / "run", **{argument: FUTURE[argument](wobble=0.1)})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("argument", CLASSES)
def test_a_fit_refuses_a_new_feature_by_name(argument):
    with pytest.raises(gb.InputError, match="`validate` does not support wobble"):
        call("validate", fit=True, **{argument: FUTURE[argument](wobble=0.1)})


@pytest.mark.parametrize("name", ["sample", "estimate", "probability", "validate"])
def test_a_new_feature_of_scattershot_is_refused_by_name(name):
    shots = gb.sample(U, gb.Scattershot(2), shots=5, rng=1)
    events = {"probability": {"outputs": shots}, "validate": {"samples": shots}}.get(name, {})
    with pytest.raises(gb.InputError, match=f"`{name}`.* not support wobble"):
        call(name, input_state=FutureScattershot(2, wobble=0.1), **events)


@pytest.mark.parametrize("name", sorted({name for name, _ in USES}))
def test_a_new_field_at_its_default_changes_nothing(name, tmp_path):
    defaults = {argument: FUTURE[argument]() for user, argument in USES if user == name}
    before, after = call(name, tmp_path / "before"), call(name, tmp_path / "after", **defaults)
    assert numbers_in(after) == numbers_in(before)
    if name == "run":
        assert numbers_in(gb.load_samples(tmp_path / "after")) == numbers_in(call("sample"))


@pytest.mark.usefixtures("_sampled")
@pytest.mark.parametrize("argument", CLASSES)
def test_no_fast_path_takes_a_feature_that_only_the_sampler_declares(argument, monkeypatch):
    new = {argument: FUTURE[argument](wobble=0.1)}
    settings = Settings.of(**new)
    assert settings.features == {"wobble"}
    assert not settings.plain
    assert not settings.ideal
    assert not has_closed_form(check_experiment(U, STATE, settings))

    fired = []
    fire = sources.Sources.fire
    monkeypatch.setattr(sources.Sources, "fire", lambda *own: fired.append(fire(*own)) or fired[-1])
    shots = call("sample", **new)
    assert fired
    assert shots.probabilities is None
    if argument == "noise":  # the sources draw each photon's fate, and assume none
        assert fired[0].common is not None
    with pytest.raises(gb.InputError, match="plot` does not support wobble"):
        shots.plot()
    for name in {name for name, own in [*EXACT_USES, ("validate", argument)] if own == argument}:
        with pytest.raises(gb.InputError, match=f"`{name}` does not support wobble"):
            call(name, **new)

    rules = {"detected": 2, "collision_free": True}
    old = {"postselect": gb.PostSelect(**rules)}
    new = old | {argument: FUTURE[argument](wobble=0.1, **(rules if argument in old else {}))}
    assert is_enumerated(check_experiment(U, STATE, Settings.of(**old)))
    assert not is_enumerated(check_experiment(U, STATE, Settings.of(**new)))
    with pytest.raises(gb.InputError, match=r"with detected, .* wobble; .* use min_photons"):
        call("sample", **new)
    declare_supported(monkeypatch, "COINCIDENCE_FEATURES", coincidences)
    assert len(call("sample", **new)) == 20


@pytest.mark.parametrize("detectors", [gb.Detectors(), gb.Detectors(0.9, threshold=True)])
@pytest.mark.parametrize("rules", [None, gb.PostSelect(heralds={1: 1})])
@pytest.mark.parametrize(
    "name", ["probability", "distribution", "mean_occupations", "correlations"]
)
def test_the_full_distribution_serves_a_feature_that_only_it_declares(
    name, rules, detectors, monkeypatch
):
    keywords = {"detectors": detectors, "postselect": rules}
    pairs = {"visibilities": [[1, 0.5], [0.5, 1]]}
    expected = call(name, noise=gb.Noise(**pairs), **keywords)
    declare_supported(
        monkeypatch, "FOCK_FEATURES", fock_distribution, distribution, moments, reports
    )
    monkeypatch.setattr(moments, "Arrivals", None)  # the closed forms and clicks both need it
    found = call(name, noise=FUTURE["noise"](wobble=0.1, **pairs), **keywords)
    assert found == pytest.approx(expected, abs=1e-12)


@pytest.mark.usefixtures("_sampled")
def test_validation_leaves_out_the_parts_that_lack_a_feature(monkeypatch):
    declare_supported(monkeypatch, "VALIDATED_FEATURES", validate)
    report = call("validate", noise=FUTURE["noise"](wobble=0.1), fit=True)
    assert report.consistent
    assert report.left_out["fit"] == "it does not support wobble"
    assert report._data.missing["mean-field"] == "it does not support wobble"


@pytest.mark.parametrize(
    ("settings", "features"),
    [
        (Settings(), ""),
        (Settings(noise=gb.Noise(1, 0, 1, [1, 1])), ""),
        (Settings(detectors=gb.Detectors([1, 1], [0, 0], pixels=[None, None])), ""),
        (Settings(postselect=gb.PostSelect(heralds={}, max_trials=5, detected=(0, None))), ""),
        (Settings(postselect=gb.PostSelect(detected=(0, 2**40))), ""),
        (Settings(postselect=gb.PostSelect(detected=0)), "detected"),
        (Settings(postselect=gb.PostSelect(heralds={0: 0})), "heralds"),
        (Settings(True, scattershot=gb.Scattershot(0, 3)), "lossy scattershot"),
        (Settings(noise=gb.Noise(g2=0.1, transmittance=[1, 0.5])), "g2 transmittance"),
        (Settings(noise=gb.Noise(overlaps=np.ones((2, 2)))), "overlaps"),
        (Settings(detectors=gb.Detectors(pixels=[None, 2])), "pixels"),
    ],
)
def test_the_features_are_the_fields_that_are_not_neutral(settings, features):
    assert settings.features == set(features.split())
    assert settings.plain == (not features)


def test_no_two_fields_share_a_name():
    classes = Settings, gb.Scattershot, *CLASSES.values()
    names = [field.name for cls in classes for field in dataclasses.fields(cls)]
    assert len(set(names)) == len(names)


def test_settings_need_the_highest_version_of_the_fields_in_use():
    assert Settings(True, gb.Noise(g2=0.1), scattershot=gb.Scattershot(2)).version == 1
    assert Settings(postselect=gb.PostSelect(detected=(0, None))).version == 2
    unused, used = (Settings(noise=FUTURE["noise"](g2=0.1, wobble=x)) for x in (0, 0.5))
    assert (unused.version, used.version) == (1, 3)
    assert unused.to_json() == Settings(noise=gb.Noise(g2=0.1)).to_json()
    assert '"wobble": 0.5' in used.to_json()


def test_a_field_without_a_version_is_a_feature_and_cannot_be_stored():
    settings = Settings(noise=with_new_field(gb.Noise, None)(wobble=0.5))
    assert settings.features == {"wobble"}
    with pytest.raises(TypeError, match=r"Noise\.wobble has no format version"):
        settings.to_json()


def test_pickled_settings_hold_no_cached_value():
    settings = Settings(noise=gb.Noise(g2=0.1), postselect=gb.PostSelect(min_photons=1))
    fresh = pickle.dumps(settings)
    assert (settings.ideal, settings.source_features) == (False, {"g2"})
    assert pickle.dumps(settings) == fresh
    assert pickle.loads(fresh).features == {"g2", "min_photons"}


@pytest.mark.parametrize("cls", [Settings, gb.Noise, gb.Detectors, gb.PostSelect, gb.Scattershot])
def test_this_version_reads_every_field_that_it_can_write(cls):
    assert max(field.metadata["version"] for field in dataclasses.fields(cls)) <= NEWEST_VERSION
