"""Every released name, argument, flag and key is still there. More may join them."""

import json

import pytest
import released

import pinnproj_fast as pp

STORED = json.loads((released.STORED / "interface.json").read_bytes())


def test_the_public_names():
    assert set(STORED["names"]) <= set(pp.__all__)
    assert all(callable(getattr(pp, name)) for name in pp.__all__)
    assert issubclass(pp.InputError, ValueError)


@pytest.mark.parametrize("name", STORED["signatures"])
def test_every_call_still_binds(name):
    before, now = STORED["signatures"][name], released.signatures()[name]
    if name == "train":  # Its default preset is now adaptive, or the checkpoint's.
        before = [[*p[:2], "None"] if p[0] == "preset" else p for p in before]
    defaults = {name: default for name, _, default in now}  # A required argument may gain one.
    before = [[*p[:2], defaults.get(p[0]) if p[2] is None else p[2]] for p in before]
    positional = [parameter for parameter in before if parameter[1].startswith("POSITIONAL")]
    assert now[: len(positional)] == positional
    assert all(parameter in now for parameter in before)
    assert all(default is not None for *_, default in (p for p in now if p not in before))


def test_the_public_attributes():
    found = released.attributes()
    for name, before in STORED["attributes"].items():
        assert set(before) <= set(found[name])


def test_the_flags():
    found = released.flags()
    for flag, before in STORED["flags"].items():
        assert set(before["choices"]) <= set(found[flag]["choices"]), flag
        before = before | ({"default": None} if flag == "train --preset" else {})
        assert found[flag] | {"choices": []} == before | {"choices": []}, flag
    commands = {flag.split()[0] for flag in STORED["flags"]}
    added = [flag for flag in found.keys() - STORED["flags"].keys() if flag.split()[0] in commands]
    assert not any(found[flag]["required"] for flag in added)


def test_the_keys_of_inspect():
    found = released.inspected(released.STORED.parent / "v2" / "complex" / "prediction.npz")
    assert STORED["inspect"].keys() <= found.keys()
    for label, before in STORED["inspect"]["integrals"].items():
        assert found["integrals"][label] == pytest.approx(before, abs=1e-12)
