"""Every call that a release accepted is still accepted.

A line of released_api.txt is a public name, followed by its parameters if it can be called. `=` marks a default.
"""

import inspect
import operator
import re
from pathlib import Path

import pyinla

LINES = (Path(__file__).parent / "released_api.txt").read_text().splitlines()


def fault(line):
    name, listed = re.fullmatch(r"([\w.]+)(?:\((.*)\))?", line).groups()
    try:
        thing = operator.attrgetter(name.removeprefix("pyinla."))(pyinla)
    except AttributeError:
        return f"{name} is gone"
    if listed is None:
        return None
    signature, (positional, _, keywords) = inspect.signature(thing), listed.partition("*")
    positional, keywords = re.findall(r"\w+=?", positional), re.findall(r"\w+=?", keywords)
    names = [each.rstrip("=") for each in positional]
    try:
        bound = signature.bind(*names, **{each.rstrip("="): None for each in keywords})
        signature.bind(**{each: None for each in positional + keywords if not each.endswith("=")})
    except TypeError as error:
        return f"{name}: {error}"
    moved = [each for each in names if bound.arguments.get(each) != each]
    return f"{name}: {moved} moved" if moved else None


def test_released_calls_still_bind():
    assert [found for line in LINES if (found := fault(line))] == []


def test_breaks_are_found():
    assert fault("pyinla.load(path)") is None
    for line in ["pyinla.lode", "pyinla.load(file)", "pyinla.load()", "pyinla.load(path, *, mode=)"]:
        assert fault(line)
    assert "moved" in fault("pyinla.inla(data, formula)")
