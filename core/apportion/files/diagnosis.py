"""Turn pydantic's list of errors into one plain message that names a place and a cause."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from apportion.model.agent import Agent, Placeholder
from apportion.model.costs import Custom, Exponential, Fair, Piecewise, Polynomial, Quadratic
from apportion.model.device import Actual, Device, DrawSensor, SwitchCommand, Wants
from apportion.model.errors import Place, PlacedError
from apportion.model.feed import Feed, GroupMeter
from apportion.model.fields import ArgumentError
from apportion.model.groups import OVERLAP, Group
from apportion.model.kinds import Kind
from apportion.model.limits import WeightedLimit
from apportion.model.scenario import (
    SCENARIO_VERSION,
    ConsensusSettings,
    ReplicatorSettings,
    Scenario,
)
from apportion.model.topology import Graph
from apportion.model.wording import closest, quote

_KINDS: dict[str, type[BaseModel]] = {
    "exponential": Exponential,
    "quadratic": Quadratic,
    "polynomial": Polynomial,
    "piecewise": Piecewise,
    "fair": Fair,
}
# The model behind the last step of one of pydantic's locations, or behind an error's title.
_MODELS: dict[str | int, type[BaseModel]] = {
    "agent": Agent,
    "actual": Actual,
    "device": Device,
    "off": SwitchCommand,
    "on": SwitchCommand,
    "draw": DrawSensor,
    "wants": Wants,
    "feed": Feed,
    "meter": GroupMeter,
    "graph": Graph,
    "group": Group,
    "groups": Group,
    "kinds": Kind,
    "limits": WeightedLimit,
    "replicator": ReplicatorSettings,
    "consensus": ConsensusSettings,
    "custom": Custom,
    "placeholder": Placeholder,
    "scenario": Scenario,
}
_MODELS.update(_KINDS.items())
_MODELS.update([(model.__name__, model) for model in _MODELS.values()])

_OTHER_NAMES = {
    "name": "id",
    "lower": "min",
    "upper": "max",
    "capacity": "max",
    "type": "kind",
    "demand": "total",
    "load": "total",
    "links": "edges",
    "linear": "polynomial",
    "exp": "exponential",
    "line": "path",
    "limit": "max",
    "parent": "group",
    "zone": "group",
    "zones": "groups",
    "step": "resolution",
    "meter": "feed",
    "factor": "scale",
    "payload": "template",
    "interval": "repeat",
    "state": "actual",
    "neighbours": "hears",
    "neighbors": "hears",
    "one_way": "directed",
    "trading": "drives_shares",
    "phase": "phases",
    "tasks": "kinds",
    "constraints": "limits",
    "weights": "of",
}
_ONE_GROUP = f"write `group: ID`; {OVERLAP}"
_MEMBERS = f"each member names its group, with `group: ID`; {OVERLAP}"
_IN_COST = "it belongs in the cost, as in cost: {kind: fair, weight: 2, priority: 1}"
_NO_PROGRAM = "a program is named only on its node's command line: apportion node ID --exec PROGRAM"
_SECTIONS = {
    "directed": "topology: {directed: true, shape: ring}",
    "reported": "topology: {reported: true}",
    "drives_shares": "replicator: {drives_shares: true}",
    "exact_after": "replicator: {drives_shares: true, exact_after: 2}",
}
# Keys that people expect, by the model that lacks them, and what to write in their place.
_ADVICE: dict[type[BaseModel] | None, dict[str, str]] = {
    Agent: {
        **dict.fromkeys(("groups", "zones", "group2"), _ONE_GROUP),
        **dict.fromkeys(("weight", "priority"), _IN_COST),
        **dict.fromkeys(("exec", "command", "program"), _NO_PROGRAM),
    },
    Device: {
        **dict.fromkeys(("exec", "command", "program"), _NO_PROGRAM),
        **dict.fromkeys(("key", "scale", "offset", "tolerance"), "it belongs in `actual`"),
        **dict.fromkeys(("ramp", "min_on", "min_off"), "it belongs to the agent, beside `device`"),
        "retain": "commands are never retained, or one would outlive its lease; use `repeat`",
    },
    GroupMeter: dict.fromkeys(("timeout", "max_age", "ttl"), "did you mean 'expires'?"),
    SwitchCommand: dict.fromkeys(("template", "message", "value"), "did you mean 'payload'?"),
    Feed: {
        **dict.fromkeys(("timeout", "max_age", "ttl"), "did you mean 'expires'?"),
        **dict.fromkeys(("path", "field", "value_template"), "did you mean 'key'?"),
        **dict.fromkeys(
            ("fallback", "default", "total"),
            "the scenario's own `total` is in force while there is no reading",
        ),
    },
    WeightedLimit: dict.fromkeys(("agents", "members"), "write their weights, as in of: {r1: 1}"),
    Kind: {
        **dict.fromkeys(("weight", "use", "usage"), "did you mean 'uses'?"),
        "can_stop": "stopping cannot go with several kinds of work",
    },
    Group: {
        "phases": "give `max` by phase, as in max: {L1: 32, L2: 32, L3: 25}",
        **dict.fromkeys(("agents", "members"), _MEMBERS),
        **dict.fromkeys(
            ("groups", "children", "subgroups"),
            "list all groups side by side, and let each name the one around it with `group: ID`",
        ),
    },
}
_SHAPES = {
    "cost": "{kind: polynomial, c1: 5}",
    "groups": "[{id: garage, max: 32}]",
    "hears": "[r2, r3]",
    "limits": "[{id: aisle, max: 10, of: {r1: 1, r2: 0.5}}]",
    "of": "{r1: 1, r2: 0.5}",
    "totals": "{haul: 100, scan: 40}",
    "kinds": "{haul: {max: 25, cost: {kind: polynomial, c1: 5}}}",
    "feed": "{topic: site/meter, expires: 30}",
    "device": "{topic: charger/1/set}",
    "actual": "{topic: charger/1/state, key: amps}",
    "draw": "{topic: charger/1/state, key: amps}",
    "wants": "{topic: charger/1/state, key: plugged}",
    "meter": "{topic: site/meter, expires: 10}",
    "off": "{topic: charger/1/enable, payload: '0'}",
    "on": "{topic: charger/1/enable, payload: '1'}",
}
_ITEM_NAMES = {
    "edges": ("edge", "end"),
    "adjacency": ("row", "column"),
    "points": ("point", "item"),
}
_EXPECTED = {
    "float": "a number",
    "int": "a whole number",
    "bool": "true or false",
    "string": "text",
    "tuple": "a list",
    "list": "a list",
    "model": "keys with values",
    "dict": "keys with values",
    "callable": "a function",
}
_BOUNDS = {
    "greater_than": ("gt", "above"),
    "greater_than_equal": ("ge", "at least"),
    "less_than": ("lt", "below"),
    "less_than_equal": ("le", "at most"),
}
_NOT_FINITE = re.compile(r"[-+]?\.?(inf|infinity|nan)", re.IGNORECASE)


class Diagnosis(NamedTuple):
    """The message, and the place in the input where a reader should look for its line."""

    place: Place
    message: str


def explain(error: ValidationError, data: object = None) -> str:
    """One message for the error. With the `data` that was refused, agents are named by id."""
    return diagnose(error, data).message


ArgumentError.wording = explain


def diagnose(
    error: ValidationError, data: object = None, models: Mapping[str, type[BaseModel]] | None = None
) -> Diagnosis:
    """Pick the error that most likely caused the others, and put it into words.

    `models` gives the caller's own models, by the key under which each stands.
    """
    details = min(error.errors(include_url=False), key=_precedence)
    location, kind = details["loc"], details["type"]
    place = _without_tags(location)
    key: Place = ()
    if _is_written_custom(details, data) and not isinstance(error, ArgumentError):
        place = (*place[: place.index("cost") + 1], "kind")
        cause = f"a custom cost needs Python; use {_either(list(_KINDS))}"
    elif kind == "extra_forbidden":
        place, key = _without_tags(location[:-1]), location[-1:]
        owner = location[-2] if len(location) > 1 else error.title
        if len(location) > 2 and location[-3] in ("groups", "limits", "kinds"):
            owner = location[-3]
        model = (models or {}).get(str(owner)) or _MODELS.get(owner)
        name = str(location[-1])
        cause = _unknown_key(name, details["input"], model)
        if advice := _misplaced(name, model, _at(place, data)):
            cause = f"unknown key {quote(name)}; {advice}"
        if details["input"] is None and location[-1] in _ids("groups", data).values():
            cause = OVERLAP  # as in {group: L1, L2}
        elif details["input"] is None and isinstance(_at(place, data).get("hears"), str):
            cause = f"unknown key {quote(name)}; write `hears` as a list, such as [r2, r3]"
    elif kind == "missing" and place and isinstance(place[-1], int):
        place, cause = place[:-1], f"needs 2 items, not {len(details['input'])}"
    elif kind == "missing" and place:
        place, cause = place[:-1], f"{quote(str(place[-1]))} is missing"
        if _is_split_entry(place, data):
            cause += "; a dash starts a new agent, so put one only before each agent's first key"
    else:
        cause = _cause(details, place)
        if isinstance(inner := details.get("ctx", {}).get("error"), PlacedError):
            place += inner.place
        elif kind == "union_tag_invalid":
            place += ("kind",)
    if _is_by_default(place + key, data):
        place = ("defaults", *place[2:])
    where = _describe(place, data)
    return Diagnosis(place + key, f"{where}: {cause}" if where else cause)


def _is_by_default(place: Place, data: object) -> bool:
    """Whether an agent has what stands at the place from `defaults`, and not from its own entry."""
    steps = [step for step in place[2:] if isinstance(step, str)]
    if place[:1] != ("agents",) or not steps:
        return False
    *outer, last = steps
    return last in _at(("defaults", *outer), data) and last not in _at((*place[:2], *outer), data)


def _precedence(details: ErrorDetails) -> int:
    """Another version explains unknown keys, and a misspelt key explains a missing one."""
    if details["loc"] == ("version",):
        return 0
    if details["type"] == "extra_forbidden":
        return 1
    return 3 if details["type"] == "literal_error" and "step" in details["loc"] else 2


def _without_tags(location: Place) -> Place:
    """Drop the steps that name a member of a union, which the user never wrote."""
    place: list[str | int] = []
    for k, step in enumerate(location):
        before = location[k - 1] if k else None
        is_entry = isinstance(before, int) and step in ("agent", "placeholder")
        is_kind = before is None and step in _KINDS  # a cost that was checked on its own
        is_tag = is_entry or is_kind or step in ("[key]", "[one]", "[each]")
        if not is_tag and before not in ("cost", "topology", "step"):
            place.append(step)
    return tuple(place)


def _is_written_custom(details: ErrorDetails, data: object) -> bool:
    location = details["loc"]
    if not any(location[k : k + 2] == ("cost", "custom") for k in range(len(location))):
        return False
    return data is not None or details["type"] == "extra_forbidden"


def _describe(place: Place, data: object) -> str:
    """For example: agent 'a2', cost.points, point 3."""
    parts = []
    if len(place) > 1 and place[0] in ("agents", "groups", "limits") and isinstance(place[1], int):
        key = str(place[0])
        name = _ids(key, data).get(place[1])
        parts.append(f"{key.removesuffix('s')} {quote(name) if name else place[1] + 1}")
        place = place[2:]
    keys = [step for step in place if isinstance(step, str)]
    positions = [step for step in place if isinstance(step, int)]
    if keys:
        parts.append(".".join(keys))
    words = _ITEM_NAMES.get(keys[-1] if keys else "", ("item", "item"))
    parts += (f"{word} {k + 1}" for word, k in zip(words, positions, strict=False))
    return ", ".join(parts)


def _ids(key: str, data: object) -> dict[int, str]:
    """The usable ids in the list of agents, groups or limits, by position."""
    entries = data.get(key) if isinstance(data, Mapping) else None
    names = (
        entry.get("id") if isinstance(entry, Mapping) else getattr(entry, "id", None)
        for entry in (entries if isinstance(entries, Sequence) else ())
    )
    return {k: name for k, name in enumerate(names) if isinstance(name, str) and name.strip()}


def _at(place: Place, data: Any) -> Mapping[str, object]:
    """The keys that were written at the place."""
    try:
        for step in place:
            data = data[step]
    except (LookupError, TypeError):
        return {}
    return data if isinstance(data, Mapping) else {}


def _is_split_entry(place: Place, data: object) -> bool:
    """Whether an agent and the one before it look like two halves of one."""
    if len(place) != 2 or place[0] != "agents" or not isinstance(place[1], int):
        return False
    pair = (place[1] - 1, place[1]) if "id" not in _at(place, data) else (place[1], place[1] + 1)
    first, second = (_at(("agents", k), data) if k >= 0 else {} for k in pair)
    return bool(first and second) and not first.keys() & second.keys()


def _misplaced(
    key: str, model: type[BaseModel] | None, siblings: Mapping[str, object]
) -> str | None:
    """Advice for a key that is right, but in another place or with another kind of cost."""
    kinds = [kind for kind, cost in _KINDS.items() if key in cost.model_fields]
    if model is Agent:
        for parent, inner in (("cost", kinds), ("device", key in Device.model_fields)):
            if inner and siblings.get(parent, "") is None:
                return f"it belongs in `{parent}`, so indent it further than `{parent}:`"
        if kinds and key not in _ADVICE[Agent]:
            return "it belongs in the cost: indent it under `cost:`, or write cost: {kind: ...}"
    if model in _KINDS.values() and kinds:
        if model is Polynomial and key in ("a", "b"):
            return "a polynomial is c2·w² + c1·w + c0, so call its terms c2, c1 and c0"
        formula = "c2·w² + c1·w + c0" if kinds == ["polynomial"] else quote(key)
        return f"for {formula}, write {_either([f'`kind: {kind}`' for kind in kinds])}"
    if model in _KINDS.values() and key in Agent.model_fields:
        return "it belongs to the agent, not in its cost: indent it as far as `cost:`"
    if model in (Scenario, Agent, Graph, ReplicatorSettings) and key in _SECTIONS:
        return f"it belongs in the scenario's `{_SECTIONS[key]}`"
    if model is Scenario and key in Agent.model_fields:
        if key in ("min_on", "min_off", "rotate", "ramp"):
            return "it belongs to an agent; to give it to all, write it under `defaults`"
        return "it belongs to an agent: indent it under `agents:`, as far as that agent's `id`"
    if model in (Agent, Group, *_KINDS.values()) and key in Scenario.model_fields:
        is_advised = key in _ADVICE.get(model, {})
        return None if is_advised else "it belongs to the scenario: do not indent it"
    return None


def _unknown_key(key: str, value: object, model: type[BaseModel] | None) -> str:
    start = f"unknown key {quote(key)}"
    if value is None and ":" in key:
        return f"{start}; put a space after the colon"
    if value is None and (pair := re.fullmatch(r"([a-z]\w*)(?: *= *| +)(\S.*)", key)):
        return f"{start}; write a colon after the key, as in {quote(f'{pair[1]}: {pair[2]}')}"
    if re.match(r"-[a-z]", key):
        return f"{start}; put a space after the dash"
    if value is None and key[:1].isdigit():
        return f"{start}; a comma ends a value, so write numbers as 1234.5"
    if advice := _ADVICE.get(model, {}).get(key.lower()):
        return f"{start}; {advice}"
    if key == "hard_max" and model is None:
        return "no request can set hard_max; only the scenario, an agent's own file or `join` can"
    known = [*(model or Agent).model_fields, *(["defaults"] if model is Scenario else [])]
    match = _meant(key, known)
    if match not in (None, key):
        return f"{start}; did you mean {match!r}?"
    return f"{start}; the keys here are {', '.join(known)}" if model else start


def _cause(details: ErrorDetails, place: Place) -> str:
    kind, value, context = details["type"], details["input"], details.get("ctx", {})
    expected = _EXPECTED.get(kind.partition("_")[0])
    if kind == "value_error":
        return str(context["error"])
    if place == ("version",) and kind == "less_than_equal":
        return (
            f"a newer Apportion wrote this file (version {value}); this one reads "
            f"version {SCENARIO_VERSION}, so upgrade it"
        )
    if kind == "finite_number" or (kind == "float_parsing" and _NOT_FINITE.fullmatch(str(value))):
        return (
            f"must be a finite number, not {'NaN' if 'nan' in str(value).lower() else 'infinity'}"
        )
    if kind in _BOUNDS:
        key, words = _BOUNDS[kind]
        return f"must be {words} {context[key]:g}, not {_show(value)}"
    if kind == "too_long":
        return f"takes at most {context['max_length']:,} items"
    if kind == "too_short":
        least = context["min_length"]
        return "cannot be empty" if least == 1 else f"needs at least {least} items"
    if kind == "union_tag_invalid":
        return _not_one_of(value.get("kind") if isinstance(value, dict) else value, list(_KINDS))
    if kind == "union_tag_not_found":
        return _no_kind(value)
    if kind == "literal_error":
        choices = re.findall(r"'([^']*)'", context["expected"])
        if place[-1:] == ("topology",) and value in ("directed", "reported"):
            return f"{quote(value)} is no shape; a scenario says `{_SECTIONS[value]}`"
        if place[-1:] == ("topology",) and not isinstance(value, str):
            choices += ["{edges: ...}", "{adjacency: ...}"]
        return _not_one_of(value, choices)
    if expected is None:
        return details["msg"][:1].lower() + details["msg"][1:]
    if place[-1:] == ("step",):
        expected = "'auto' or a number"
    if place[-1:] == ("exact_after",):
        expected = "seconds, or null for never"
    if place[-2:-1] == ("edges",):
        expected = "a pair, such as [a, b]"
    if place in (("agents",), ("groups",), ("limits",)) and isinstance(value, Mapping):
        return "expected a list; start each entry with a dash and a space, as in '- id: a'"
    if place == ("total",) and isinstance(value, Mapping):
        return "expected one number; for several kinds of work, write `totals`"
    if place[-1:] == ("cost",) and value == "fair":
        expected += ", such as {kind: fair}"
    elif place and place[-1] in _SHAPES and kind != "callable_type":
        expected += f", such as {_SHAPES[str(place[-1])]}"
    return f"expected {expected}, found {_show(value)}{_number_hint(kind, value)}"


def _number_hint(kind: str, value: object) -> str:
    if kind == "float_parsing" and (lost := re.search(r"[\s;]([a-z]\w*)[:=]", str(value))):
        return f"; put a comma or a new line before {quote(lost[1])}, and a space after its colon"
    if kind == "float_parsing" and str(value).endswith("%"):
        return "; a percentage is not read here, so write the amount itself"
    if kind == "float_parsing" and re.fullmatch(r"[-\d.]+[,;]", str(value)):
        return f"; remove the {quote(value[-1])} after it" if isinstance(value, str) else ""
    if kind == "float_parsing" and re.match(r"\W?\d", str(value)):
        return "; write it as 1234.5, with no unit and no separator of thousands"
    return ""


def _no_kind(cost: Any) -> str:
    for key in cost if isinstance(cost, dict) else ():
        if _meant(str(key), ["kind"]):
            return _unknown_key(str(key), cost[key], Polynomial)
    return f"'kind' is missing; it is one of {_either(list(_KINDS))}"


def _not_one_of(value: object, choices: Sequence[str]) -> str:
    if isinstance(value, str) and (match := _meant(value, choices)):
        return f"{quote(value)} is not known; did you mean {match!r}?"
    return f"expected {_either(choices)}, found {_show(value)}"


def _meant(word: str, known: Sequence[str]) -> str | None:
    other = _OTHER_NAMES.get(word.lower())
    return other if other in known else closest(word, known)


def _either(choices: Sequence[str]) -> str:
    return " or ".join(filter(None, [", ".join(choices[:-1]), *choices[-1:]]))


def _show(value: object) -> str:
    if value is None or value == "":
        return "nothing"
    if isinstance(value, str):
        return value if re.fullmatch(r"-?\d[\d.eE+-]{0,30}", value) else quote(value)
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, int):
        return str(value) if abs(value) < 10**30 else "a huge number"
    if isinstance(value, Mapping):
        return "keys with values"
    return "a list" if isinstance(value, list | tuple) else f"a {type(value).__name__}"
