"""Describes the installed version's public functions, classes and flags, as plain data."""

import dataclasses
import inspect

import typer.main

import gpuboson as gb
from gpuboson._cli import app


def parameters(function):
    """Returns [name, kind, default] for each parameter. A required one's default is None."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def public_objects():
    found = {name: getattr(gb, name) for name in gb.__all__ if name != "__version__"}
    found |= {f"perceval.{name}": getattr(gb.perceval, name) for name in gb.perceval.__all__}
    found["reference.sample_algorithm_a"] = gb.reference.sample_algorithm_a
    return found


def members(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    names = {*dir(kind), *(field.name for field in fields)}
    return sorted(name for name in names if not name.startswith("_"))


def signatures():
    """Returns the parameters of each public function, constructor and method, by its name."""
    found = {}
    for name, value in public_objects().items():
        if inspect.isclass(value) and issubclass(value, Exception):
            continue
        found[name] = parameters(value)
        for member in members(value) if inspect.isclass(value) else ():
            if inspect.isfunction(method := getattr(value, member, None)):
                found[f"{name}.{member}"] = parameters(method)
    return found


def attributes():
    return {name: members(kind) for name, kind in public_objects().items() if inspect.isclass(kind)}


def commands():
    top = typer.main.get_command(app)
    return {"gpuboson": top, **top.commands}


def spelled(command):
    """Yields each parameter with its spellings. A positional argument is named by its position."""
    position = 0
    for one in command.params:
        spellings = [*one.opts, *one.secondary_opts]
        if one.param_type_name == "argument":
            spellings, position = [f"argument {position}"], position + 1
        yield one, spellings


def required_flags(name):
    return [set(spellings) for one, spellings in spelled(commands()[name]) if one.required]


def flags():
    """Returns {command: {flag or argument: [takes a value, is required, default]}}."""
    found = {}
    for name, command in commands().items():
        found[name] = {}
        for one, spellings in spelled(command):
            default = one.default if isinstance(one.default, str | int | float) else None
            meaning = [not getattr(one, "is_flag", False), one.required, default]
            found[name] |= dict.fromkeys(spellings, meaning)
    return found


def describe():
    return {
        "names": sorted(gb.__all__),
        "signatures": signatures(),
        "attributes": attributes(),
        "flags": flags(),
    }
