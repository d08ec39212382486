"""Reads a change that was posted to the dashboard."""

from pydantic import ConfigDict, TypeAdapter, ValidationError

from apportion.files.diagnosis import explain
from apportion.model.errors import InputError
from apportion.model.fields import Name, Number
from apportion.model.groups import GroupMax
from apportion.protocol.wire.codec import Fields
from apportion.protocol.wire.requests import AgentRequest, GroupRequest, LimitRequest, TotalRequest

Posted = AgentRequest | GroupRequest | TotalRequest

_USAGE = (
    'send {"total": X}, with "kind": ID if there are kinds, '
    'or {"agent": ID}, {"group": ID} or {"limit": ID} with "min", "max" or both'
)


class _Total(Fields):
    model_config = ConfigDict(extra="forbid")

    total: Number
    kind: Name | None = None


class _Limits(Fields):
    model_config = ConfigDict(extra="forbid")

    min: Number | None = None


class _AgentLimits(_Limits):
    agent: Name
    max: Number | None = None


class _GroupLimits(_Limits):
    group: Name
    max: GroupMax | None = None


class _WeightedLimits(_Limits):
    limit: Name
    max: Number | None = None


_TARGETS: dict[str, tuple[type[_Limits], type[AgentRequest | GroupRequest]]] = {
    "agent": (_AgentLimits, AgentRequest),
    "group": (_GroupLimits, GroupRequest),
    "limit": (_WeightedLimits, LimitRequest),
}


def read_change(body: bytes) -> tuple[str | None, Posted]:
    """The agent, group, limit or kind, if it is for one, and the request. Raises InputError."""
    try:
        fields = TypeAdapter(dict[str, object]).validate_json(body)
    except ValidationError:
        raise InputError(f"this is no JSON object: {_USAGE}") from None
    if len(named := fields.keys() & {"total", *_TARGETS}) != 1:
        raise InputError(_USAGE)
    try:
        if (key := named.pop()) == "total":
            posted = _Total.model_validate(fields)
            return posted.kind, TotalRequest(total=posted.total)
        model, request = _TARGETS[key]
        limits = dict(model.model_validate(fields))
    except ValidationError as error:
        raise InputError(explain(error)) from None
    if limits["min"] is None and limits["max"] in (None, {}):
        raise InputError("give a min, a max or both")
    return limits.pop(key), request(**limits)
