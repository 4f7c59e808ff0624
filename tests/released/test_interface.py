"""A program that was written against any release still finds its names, arguments and flags."""

import functools

import pytest

from . import interface
from .pinned import Release

INTERFACES = {version: Release(version).read("interface.json") for version in ("0.1.0", "0.2.0")}


@functools.cache
def current_interface():
    return interface.describe()


def each_of(table):
    return [(version, name) for version, tables in INTERFACES.items() for name in tables[table]]


@pytest.mark.parametrize("version", INTERFACES)
def test_public_names_stay(version):
    today = current_interface()
    assert set(INTERFACES[version]["names"]) <= set(today["names"])
    for kind, members in INTERFACES[version]["attributes"].items():
        assert set(members) <= set(today["attributes"][kind]), kind


@pytest.mark.parametrize(("version", "name"), each_of("signatures"))
def test_a_released_call_still_binds_the_same_parameters(version, name):
    """Old parameters keep their position, kind and default, and new ones are optional.

    One that was required may gain a default, since every old call gives it.
    """
    released, today = (
        [one for one in signatures[name] if not one[0].startswith("_")]
        for signatures in (INTERFACES[version]["signatures"], current_interface()["signatures"])
    )
    required = {one[0] for one in released if one[2] is None}
    today = [[*one[:2], None] if one[0] in required else one for one in today]
    positional = [one for one in released if one[1] != "KEYWORD_ONLY"]
    assert today[: len(positional)] == positional
    assert [one for one in released if one not in today] == []
    assert [one for one in today if one not in released and one[2] is None] == []


@pytest.mark.parametrize(("version", "command"), each_of("flags"))
def test_released_flags_keep_their_meaning(version, command):
    released, today = INTERFACES[version]["flags"][command], current_interface()["flags"][command]
    for flag, (takes_value, required, default) in released.items():
        assert today[flag] in ([takes_value, required, default], [takes_value, False, default]), (
            flag
        )
    for spellings in interface.required_flags(command):  # a new one would fail old command lines
        assert any(released[flag][1] for flag in spellings & released.keys()), spellings
