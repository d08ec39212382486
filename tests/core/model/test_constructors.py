"""A bad argument in Python gets the words that the same mistake gets in a file."""

import json

import pytest
from pydantic import ValidationError

import apportion
from apportion import Custom, Fair, InputError, load
from apportion_node import join

AGENT = {"id": "a", "max": 1, "cost": {"kind": "fair"}}


@pytest.mark.parametrize(
    ("name", "arguments", "words"),
    [
        ("Agent", AGENT | {"mxa": 2}, "unknown key 'mxa'; did you mean 'max'?"),
        ("Agent", AGENT | {"min": 2}, "min (2) is above max (1)"),
        ("Group", {"id": "g", "max": "lots"}, "max: expected a number, found 'lots'"),
        ("Fair", {"priority": 1.5}, "priority: expected a whole number, found 1.5"),
        ("Polynomial", {"c2": -1}, "c2: -1 is negative, so the cost is not convex"),
        ("Quadratic", {"a": 1}, "'b' is missing"),
        ("Exponential", {"a": "nan"}, "a: must be a finite number, not NaN"),
        ("Piecewise", {"points": [[1, 2], [3]]}, "points, point 2: needs 2 items, not 1"),
        (
            "Scenario",
            {"total": 1, "agents": [{"id": "a", "max": 1}]},
            "agent 'a': 'cost' is missing",
        ),
    ],
)
def test_a_constructor_and_a_file_agree(tmp_path, name, arguments, words):
    with pytest.raises(InputError) as caught:
        getattr(apportion, name)(**arguments)
    assert str(caught.value) == words
    assert isinstance(caught.value, ValidationError) and caught.value.errors()[0]["type"]
    parts = {"Agent": {"agents": [arguments]}, "Group": {"groups": [arguments]}}
    priced = {"agents": [AGENT | {"cost": {"kind": name.lower(), **arguments}}]}
    part = arguments if name == "Scenario" else parts.get(name, priced)
    (tmp_path / "site.json").write_text(json.dumps({"total": 1, "agents": [], **part}))
    with pytest.raises(InputError) as in_file:
        load(tmp_path / "site.json")
    assert str(in_file.value).endswith(words)


def test_a_custom_cost_needs_functions():
    with pytest.raises(InputError, match=r"^cost: expected a function, found 1$"):
        Custom(cost=1, derivative=abs)


@pytest.mark.parametrize("name", ["broker", "cluster", "password", "state", "folder", "ca_file"])
def test_join_names_an_option_of_the_wrong_type(name):
    with pytest.raises(InputError, match=rf"^{name}: expected (text|a path), found int$"):
        join("a", max=1, cost=Fair(), **{name: 1234})
