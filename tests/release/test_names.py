"""Every released name exists, and every call that was valid still means the same."""

import json
from importlib import import_module
from pathlib import Path

import pytest
from release import interface

RELEASED = json.loads((Path(__file__).parent / "format_1" / "names.json").read_text())
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
NAMED = ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def breaks(old, new):
    """Say how the parameters ``new`` fail a call that was written for ``old``."""
    faults, matched = [], []
    by_position = [x for x in new if x[1] in POSITIONAL]
    by_name = {x[0]: x for x in new if x[1] in NAMED}
    for position, (name, kind, default) in enumerate(old):
        if kind in VARIADIC:
            if kind not in [x[1] for x in new]:
                faults.append(f"{name} is gone")
            elif kind == "VAR_POSITIONAL" and len(by_position) > position:
                faults.append(f"{by_position[position][0]} takes what went to *{name}")
            continue
        at_position = by_position[position] if position < len(by_position) else None
        now = by_name.get(name) if kind in NAMED else at_position
        matched.append(now)
        if now is None:
            faults.append(f"{name} is gone")
        elif kind in POSITIONAL and now != at_position:
            faults.append(f"{name} has moved")
        elif default is not None and now[2] != default:
            faults.append(f"the default of {name} was {default} and is {now[2] or 'gone'}")
    for name, kind, default in new:
        if default is None and kind not in VARIADIC and [name, kind, default] not in matched:
            faults.append(f"{name} is new and required")
    return faults


def faults_of(member, released):
    faults = []
    if "parameters" in released:
        faults += breaks(released["parameters"], interface.parameters(member))
    for name, old in released.get("methods", {}).items():
        if hasattr(member, name):
            new = interface.parameters(getattr(member, name))
            faults += [f"in {name}, {fault}" for fault in breaks(old, new)]
        else:
            faults.append(f"the method {name} is gone")
    for name in released.get("attributes", []):
        if not hasattr(member, name) and name not in interface.member_names(member):
            faults.append(f"the attribute {name} is gone")
    return faults


@pytest.mark.parametrize("name", RELEASED["modules"])
def test_a_module_keeps_its_names_and_their_signatures(name):
    module, released = import_module(name), RELEASED["modules"][name]
    assert released.keys() <= set(module.__all__)
    faults = {key: faults_of(getattr(module, key), entry) for key, entry in released.items()}
    assert {key: found for key, found in faults.items() if found} == {}


def test_the_command_keeps_its_options_and_studies():
    now = interface.commands()
    for key, released in RELEASED["commands"].items():
        assert set(released) <= set(now[key])


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        (lambda a, *, b=1: 0, lambda a=0, b=1, c=2, **d: 0, None),
        (lambda a, /, *b: 0, lambda c, *d, e=1: 0, None),
        (lambda a, b=1: 0, lambda a, c=1: 0, "b is gone"),
        (lambda a, b=1: 0, lambda a, c=2, b=1: 0, "b has moved"),
        (lambda a, b=1: 0, lambda a, *, b=1: 0, "b has moved"),
        (lambda a=1: 0, lambda a=2: 0, "the default of a was 1 and is 2"),
        (lambda a=None: 0, lambda a: 0, "the default of a was None and is gone"),
        (lambda a: 0, lambda a, *, b: 0, "b is new and required"),
        (lambda a, **b: 0, lambda a: 0, "b is gone"),
        (lambda *a: 0, lambda b=1, *a: 0, "b takes what went to *a"),
    ],
)
def test_a_signature_may_only_grow(old, new, fault):
    found = breaks(interface.parameters(old), interface.parameters(new))
    assert found == ([] if fault is None else [fault])
