"""A scenario's `defaults`: keys for every agent that does not say otherwise."""

import re
from collections.abc import Mapping

from pydantic import BaseModel

from apportion.model.agent import STOPPING_KEYS, Placeholder
from apportion.model.errors import PlacedError

_NO = ("false", "no", "off", "0")  # YAML's values are still text here
_ID = re.compile(r"\$(id\b|\{id\})")


def with_defaults(data: Mapping[str, object]) -> dict[str, object]:
    """The scenario as if each agent had them written out. What is amiss is left to the models."""
    rest = {key: value for key, value in data.items() if key != "defaults"}
    defaults, entries = _written(data["defaults"]), data.get("agents")
    if not isinstance(defaults, Mapping):
        raise PlacedError(("defaults",), "expected keys with values, such as {min: 6}")
    if "id" in defaults:
        raise PlacedError(("defaults", "id"), "each agent needs an id of its own")
    if not isinstance(entries, list | tuple):
        return rest
    return rest | {"agents": [_completed(_written(entry), defaults) for entry in entries]}


def _completed(entry: object, defaults: Mapping[str, object]) -> object:
    if not isinstance(entry, Mapping):
        return entry
    if str(entry.get("can_stop")).lower() in _NO:
        defaults = {key: value for key, value in defaults.items() if key not in STOPPING_KEYS}
    merged = {**defaults, **entry}
    if "max" not in merged and entry.keys() <= Placeholder.model_fields.keys():
        # Its node brings its limits and cost.
        merged = {key: value for key, value in merged.items() if key in Placeholder.model_fields}
    if "device" in merged:
        device = _merged(defaults.get("device"), entry.get("device", {}))
        merged["device"] = _named(device, str(entry.get("id")))
    return merged


def _merged(default: object, own: object) -> object:
    """A device is completed key by key. A null takes a part of it away."""
    default, own = _written(default), _written(own)
    if not (isinstance(default, Mapping) and isinstance(own, Mapping)):
        return default if own == {} else own
    return {**default, **{key: _merged(default.get(key), value) for key, value in own.items()}}


def _named(part: object, name: str) -> object:
    if not isinstance(part := _written(part), Mapping):
        return part
    return {
        key: _ID.sub(lambda _: name, value)
        if key == "topic" and isinstance(value, str)
        else _named(value, name)
        for key, value in part.items()
    }


def _written(value: object) -> object:
    """A model from Python or from a table, as the keys that it was given."""
    if isinstance(value, BaseModel):
        return {key: item for key, item in value if key in value.model_fields_set}
    return value
