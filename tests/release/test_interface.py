"""Every released name, argument, flag and key is still there. More may join them."""

import json

import pytest
import released
import released_eac73e8 as later

import pinnproj_fast as pp

STORED = json.loads((released.STORED / "interface.json").read_bytes())
LATER = json.loads((later.STORED / "interface.json").read_bytes())
# CHANGELOG.md has the upgrade step for each.
REMOVED_FLAGS = {"reproduce --preset"}
RELEASES = {"22c38da": STORED, "eac73e8": LATER}


def test_the_public_names():
    assert {*STORED["names"], *LATER["names"]} <= set(pp.__all__)
    assert all(callable(getattr(pp, name)) for name in pp.__all__)
    assert issubclass(pp.InputError, ValueError)


@pytest.mark.parametrize(
    ("release", "name"), [(k, name) for k, x in RELEASES.items() for name in x["signatures"]]
)
def test_every_call_still_binds(release, name):
    before, now = RELEASES[release]["signatures"][name], released.signatures()[name]
    if name == "train":  # Its default preset is now adaptive, or the checkpoint's.
        before = [[*p[:2], "None"] if p[0] == "preset" else p for p in before]
    defaults = {name: default for name, _, default in now}  # A required argument may gain one.
    before = [[*p[:2], defaults.get(p[0]) if p[2] is None else p[2]] for p in before]
    positional = [parameter for parameter in before if parameter[1].startswith("POSITIONAL")]
    assert now[: len(positional)] == positional
    assert all(parameter in now for parameter in before)
    assert all(default is not None for *_, default in (p for p in now if p not in before))


def test_the_public_attributes():
    found = released.attributes() | later.attributes(later.objects())
    for name, before in (STORED["attributes"] | LATER["attributes"]).items():
        assert set(before) <= set(found[name])


@pytest.mark.parametrize("release", RELEASES)
def test_the_flags(release):
    found, stored = released.flags(), RELEASES[release]["flags"]
    stored = {flag: x for flag, x in stored.items() if flag not in REMOVED_FLAGS}
    for flag, before in stored.items():
        assert set(before["choices"]) <= set(found[flag]["choices"]), flag
        before = before | ({"default": None} if flag == "train --preset" else {})
        assert found[flag] | {"choices": []} == before | {"choices": []}, flag
    commands = {flag.split()[0] for flag in stored}
    added = [flag for flag in found.keys() - stored.keys() if flag.split()[0] in commands]
    assert not any(found[flag]["required"] for flag in added)


def test_the_keys_of_inspect():
    found = released.inspected(released.STORED.parent / "v2" / "complex" / "prediction.npz")
    assert STORED["inspect"].keys() <= found.keys()
    for label, before in STORED["inspect"]["integrals"].items():
        assert found["integrals"][label] == pytest.approx(before, abs=1e-12)


@pytest.mark.parametrize(
    ("kind", "path"),
    [("problem", later.PROBLEM_FILE), ("solution", later.STORED / "system" / "prediction.npz")],
)
def test_the_nested_keys_of_inspect(kind, path):
    assert set(LATER[f"inspect a {kind}"]) <= later.key_paths(released.inspected(path))
