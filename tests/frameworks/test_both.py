"""What the two libraries' modules share: their names, signatures and documentation."""

import doctest
import inspect
import pickle

import pytest

import gpuboson as gb
from gpuboson._gradients.table import TABLE

from ..test_docs import NEEDS_FRAMEWORKS, check_examples
from .cases import EXACT, SHOTS

each_library = pytest.mark.parametrize("library", ["jax", "torch"])


def test_each_entry_of_the_table_has_a_case():
    assert {case.name for case in [*EXACT, SHOTS]} == set(TABLE)


@each_library
@pytest.mark.parametrize("name", TABLE)
def test_a_wrapper_looks_like_its_function(library, name):
    module = getattr(gb, library)
    wrapper, parameters = getattr(module, name), inspect.signature(TABLE[name].function).parameters
    assert inspect.signature(wrapper).parameters == parameters
    assert all(f"    {parameter}: " in wrapper.__doc__ for parameter in parameters)
    assert f"`{name}`" in module.__doc__
    assert pickle.loads(pickle.dumps(wrapper)) is wrapper


@each_library
def test_docstring_examples(library):
    results = doctest.testmod(getattr(gb, library))
    assert results.attempted
    assert not results.failed


def test_the_pages_examples_run_and_print_what_it_shows(tmp_path):
    check_examples(NEEDS_FRAMEWORKS, tmp_path)
