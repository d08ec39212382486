"""Lists what programs and scripts can rely on, in whichever Apportion this process imports.

`offers` has a line for each name, parameter, attribute, command and flag. `needs` has the
arguments that each function and command cannot do without.
"""

import argparse
import inspect
import json
import sys

import apportion
import apportion_node
import apportion_orchestrator
from apportion_orchestrator.cli import build_parser


def surface():
    offers, needs = [], {}
    for package in (apportion, apportion_node, apportion_orchestrator):
        for name in getattr(package, "__all__", ()):
            offers += _named(f"{package.__name__}.{name}", getattr(package, name), needs)
    for label, value in _returned().items():
        offers += _attributes(label, value, needs)
    offers += _command("apportion", build_parser(), needs)
    return {"offers": sorted(set(offers)), "needs": needs}


def _returned():
    """One of each kind of thing that the public functions return."""
    plain = {"total": 1, "agents": [{"id": "a", "max": 2, "cost": {"kind": "polynomial", "c2": 1}}]}
    scenario = apportion.Scenario(**plain)
    result = apportion.solve(scenario)
    found = {
        "result": result,
        "result.agents[]": result.agents["a"],
        "breakpoints[]": apportion.breakpoints(scenario)[0],
        "member": apportion_node.join(**plain["agents"][0]),  # which connects only in a `with`
    }
    if hasattr(apportion_orchestrator, "simulate"):
        found["simulation"] = apportion_orchestrator.simulate(scenario, seconds=1)
    if "Group" in apportion.__all__:
        plain["agents"][0]["group"] = "row"
        site = apportion.Scenario(**plain, groups=[{"id": "row", "max": 2}])
        found["result.groups[]"] = apportion.solve(site).groups["row"]
    return found


def _named(label, value, needs):
    yield label
    if isinstance(value, type) and issubclass(value, Exception):
        yield from (f"{label} is a {base.__name__}" for base in value.__mro__)
    elif hasattr(value, "model_fields"):  # its signature is known only once it has been used
        yield from _fields(label, value.model_fields, needs)
    elif value is not apportion_node.Member:  # only `join` makes one
        yield from _parameters(label, value, needs)


def _fields(label, fields, needs):
    needs[label] = [name for name, field in fields.items() if field.is_required()]
    for name, field in fields.items():
        yield f"{label}({name}=)"
        if isinstance(field.default, str | float | int):
            yield f"{label}({name}={field.default!r})"


def _attributes(label, value, needs):
    protocols = ("__enter__", "__exit__", "__aenter__", "__aexit__")
    for name in dir(value):
        if name in protocols or not name.startswith("_"):
            yield f"{label}.{name}"
        if not name.startswith("_") and inspect.ismethod(method := getattr(value, name)):
            yield from _parameters(f"{label}.{name}", method, needs)
    if isinstance(value, tuple):
        yield f"{label} unpacks into {', '.join(value._fields)}"


def _parameters(label, function, needs):
    needs[label] = []
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{label} takes any {each.kind.description} arguments"
            continue
        if each.kind is not each.POSITIONAL_ONLY:
            yield f"{label}({each.name}=)"
        if each.kind is not each.KEYWORD_ONLY:
            yield f"{label} takes {each.name} in place {place}"
        if each.default is each.empty:
            needs[label].append(each.name)


def _command(label, parser, needs):
    yield label
    needs[label], place = [], 0
    for action in parser._actions:
        place += not action.option_strings
        names = action.option_strings or [f"argument {place}"]
        if action.required:
            needs[label].append(names[-1])
        for name in names:
            yield f"{label} {name}{' (a switch)' if action.nargs == 0 else ''}"
            if isinstance(action, argparse._SubParsersAction):
                for word, inner in action.choices.items():
                    yield from _command(f"{label} {word}", inner, needs)
            else:
                yield from (f"{label} {name} {choice}" for choice in action.choices or ())


if __name__ == "__main__":
    json.dump(surface(), sys.stdout)
