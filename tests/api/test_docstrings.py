"""What `help` shows of the public names, and that the reference lists them all."""

import inspect
import re

import gpuboson as gb

from ..processes import ROOT
from ..released import interface


def public_objects():
    modules = {"circuits": gb.circuits, "sources": gb.sources}
    builders = {
        f"{prefix}.{name}": getattr(module, name)
        for prefix, module in modules.items()
        for name in module.__all__
    }
    return interface.public_objects() | builders


def documented_objects():
    """Yields (name, object) for each public function, class and method."""
    for name, value in public_objects().items():
        if not (inspect.isclass(value) and issubclass(value, Exception)):
            yield name, value
        for member, method in inspect.getmembers(value, inspect.isfunction):
            if member[0] != "_" and method.__module__.startswith("gpuboson"):
                yield f"{name}.{member}", method


def test_each_public_docstring_explains_each_argument():
    unexplained = []
    for name, value in documented_objects():
        assert value.__doc__, name
        if value in (gb.Samples, gb.SampleStack):  # only the package makes them
            continue
        explained = {"self", "_data", *re.findall(r"^ +(\w+): \S", value.__doc__, re.M)}
        arguments = inspect.signature(value).parameters
        unexplained += [f"{name}({one})" for one in arguments if one not in explained]
    assert unexplained == []


def test_the_reference_lists_each_public_name():
    listed = re.findall(r"^::: gpuboson\.(\S+)", (ROOT / "docs/api.md").read_text(), re.M)
    assert sorted(listed) == sorted([*public_objects(), "jax", "torch"])
