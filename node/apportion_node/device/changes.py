"""Makes a changed agent, and tries a user's costs where a change calls for that.

A change is a mapping of fields. A kind's are named one by one, as in `kinds.haul.max`, so that
each is replaced and remembered on its own.
"""

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from apportion.files.diagnosis import explain
from apportion.model.agent import Agent
from apportion.model.costs import Custom
from apportion.model.errors import CostError, InputError
from apportion.model.kinds import UNTRIED, Kind
from apportion.model.wording import did_you_mean, quote

Fields = dict[str, object]

_KINDS = "kinds."
_OF_A_KIND = ("min", "max", "cost")


def validated(fields: Fields, context: str | None = None) -> Agent:
    try:
        return Agent.model_validate(fields, context=context)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def flat(fields: Mapping[str, object]) -> Fields:
    """From the form that users write. None is no change. Raises InputError."""
    found = {name: value for name, value in fields.items() if name != "kinds"}
    kinds = fields.get("kinds")
    if kinds is not None and not (
        isinstance(kinds, Mapping) and all(isinstance(each, Mapping) for each in kinds.values())
    ):
        raise InputError('kinds: give the changes of each kind, such as {"haul": {"max": 10}}')
    for kind, changes in (kinds or {}).items():
        for name, value in changes.items():
            if name not in _OF_A_KIND:
                raise InputError(f"{_KINDS}{kind}.{name}: only min, max and cost can change live")
            found[f"{_KINDS}{kind}.{name}"] = value
    return {name: value for name, value in found.items() if value is not None}


def nested(fields: Fields) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for field, value in fields.items():
        kind, name = _split(field)
        owner = found if kind is None else found.setdefault("kinds", {}).setdefault(kind, {})
        owner[name] = value
    return found


def value_of(agent: Agent, field: str) -> Any:
    """None for a kind that it lacks."""
    kind, name = _split(field)
    return getattr(agent if kind is None else (agent.kinds or {}).get(kind), name, None)


def costed(agent: Agent) -> Mapping[str | None, Agent | Kind]:
    """Whatever has a cost within limits: each kind, or else the agent, under None."""
    return {None: agent} if agent.kinds is None else {k: agent.kinds[k] for k in agent.kinds}


def try_costs(agent: Agent, tried: Agent | None = None) -> CostError | None:
    """Try the user's costs, but for those that `tried` has too, on limits at least as wide."""
    before = costed(tried) if tried else {}
    for kind, new in costed(agent).items():
        old = before.get(kind)
        known = old and old.cost == new.cost and old.min <= new.min and new.max <= old.max
        if isinstance(new.cost, Custom) and new.min <= new.max and not known:
            try:
                new.cost.check(new.min, new.max)
            except CostError as error:
                return error if kind is None else CostError(f"{_KINDS}{kind}: {error}")
    return None


def is_cut(agent: Agent, new: Agent, fields: Fields) -> bool:
    """Whether a change lowers a max and brings no cost. No failing cost may refuse that."""
    names = {field: _split(field)[1] for field in fields}
    return "cost" not in names.values() and any(
        name == "max" and value_of(new, field) < value_of(agent, field)
        for field, name in names.items()
    )


def changed(agent: Agent, fields: Fields) -> Agent:
    """The agent after a live change. Raises InputError if that makes no sense."""
    new = replaced(agent, fields)
    if not is_cut(agent, new, fields) and (error := try_costs(new, agent)):
        raise InputError(str(error))
    return new


def replaced(agent: Agent, fields: Fields) -> Agent:
    """The same, with no call of a user's cost."""
    if not fields:
        return agent
    update = nested(fields)
    changes, kinds = update.pop("kinds", {}), agent.kinds or {}
    if kinds and (name := next((name for name in ("min", "cost") if name in update), None)):
        example = f'{{"kinds": {{"{next(iter(kinds))}": {{"{name}": ...}}}}}}'
        raise InputError(f"{name}: each kind of this agent has its own; write {example}")
    for name in changes.keys() - kinds.keys():
        hint = did_you_mean(name, list(kinds)) if kinds else "; it has no `kinds`"
        raise InputError(f"kinds: this agent does not do {quote(name)}{hint or ''}")
    whole = {**dict(agent), **update}
    if kinds:
        whole["kinds"] = {k: {**dict(kind), **changes.get(k, {})} for k, kind in kinds.items()}
    return validated(whole, UNTRIED)


def _split(field: str) -> tuple[str | None, str]:
    kind, _, name = field.removeprefix(_KINDS).rpartition(".")
    return kind or None, name
