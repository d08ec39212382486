"""The topics that Home Assistant uses, and the message that describes a device to it.

What users typed appears only as a name or a unit, which Home Assistant takes as plain text. Topics
and ids are made of keys, and no template holds any of them.

The announcement is retained, as are `AVAILABLE` and `MEMORY`. Each entity has a topic for its value
and one for its availability, and neither is retained.
"""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, get_args

from apportion.model.names import key_of
from apportion.model.result import State
from apportion.protocol.wire import topics
from apportion_orchestrator.views.home_assistant.entities import Entity, Kind

DEFAULT_PREFIX = "homeassistant"
BRANCH = "home-assistant"  # under the cluster's prefix
AVAILABLE = f"{BRANCH}/available"
MEMORY = f"{BRANCH}/memory"
EXPIRE_SECONDS = 10
MAX_CONTROL = 1e9  # a number needs a range, and the default is 1 to 100

Platform = Literal["sensor", "binary_sensor", "number"]
PLATFORMS: dict[Kind, Platform] = {
    "state": "sensor",
    "problem": "binary_sensor",
    "plug": "binary_sensor",
    "text": "sensor",
    "amount": "sensor",
    "control": "number",
}

_DEVICE_CLASSES = {"A": "current", "mA": "current"} | dict.fromkeys(("W", "kW", "MW"), "power")
_FINEST_STEP = 0.001  # that Home Assistant takes


def value_topic(path: str) -> str:
    return f"{BRANCH}/{path}"


def available_topic(path: str) -> str:
    return f"{BRANCH}/{path}/available"


def birth_topic(prefix: str) -> str:
    """Where Home Assistant says `online` when it has started."""
    return f"{prefix}/status"


def config_topic(prefix: str, cluster: str) -> str:
    return f"{prefix}/device/{_device_id(cluster)}/config"


def _device_id(cluster: str) -> str:
    return f"apportion_{key_of(cluster)}"


def _template(control: Entity) -> str:
    value = f'{{"{control.phase}": {{{{ value }}}} }}' if control.phase else "{{ value }}"
    return f'{{"{control.path.rpartition("/")[2]}": {value} }}'


@dataclass(frozen=True)
class Description:
    cluster: str
    unit: str | None
    resolution: float | None
    version: str

    def encode(
        self, entities: Iterable[Entity], gone: Mapping[str, Platform], *, revived: bool = False
    ) -> bytes:
        """What is `gone` has only its platform, which removes it, unless it is `revived`."""
        components = {entity.path: self._component(entity) for entity in entities}
        for path, platform in gone.items():
            components[path] = {"p": platform}
            if revived:
                topic = "command_topic" if platform == "number" else "state_topic"
                components[path] |= {**self._identity(path), topic: self._topic(value_topic(path))}
        name = "Apportion" if self.cluster == "default" else f"Apportion {self.cluster}"
        config = {
            "dev": {"ids": [_device_id(self.cluster)], "name": name, "sw": self.version},
            "o": {"name": "Apportion", "sw": self.version},
            "cmps": {path.replace("/", "_"): fields for path, fields in components.items()},
        }
        return json.dumps(config, separators=(",", ":")).encode()

    def _topic(self, topic: str) -> str:
        return topics.prefix(self.cluster) + topic

    def _identity(self, path: str) -> dict[str, object]:
        needed = (AVAILABLE, available_topic(path))
        return {
            "unique_id": self._topic(path),
            "availability": [{"topic": self._topic(topic)} for topic in needed],
            "availability_mode": "all",
        }

    def _component(self, entity: Entity) -> dict[str, object]:
        fields = {
            "p": PLATFORMS[entity.kind],
            "name": entity.name,
            "state_topic": self._topic(value_topic(entity.path)),
            **self._identity(entity.path),
        }
        if entity.kind in ("amount", "control") and self.unit is not None:
            fields["unit_of_measurement"] = self.unit
            if self.unit in _DEVICE_CLASSES:
                fields["device_class"] = _DEVICE_CLASSES[self.unit]
        if entity.set_on is not None:
            return fields | {
                "command_topic": self._topic(entity.set_on),
                "command_template": _template(entity),
                "qos": 1,
                "min": -MAX_CONTROL,
                "max": MAX_CONTROL if entity.hard_max is None else entity.hard_max,
                "step": max(self.resolution or 0.01, _FINEST_STEP),
                "mode": "box",
            }
        own: dict[Kind, dict[str, object]] = {
            "state": {"device_class": "enum", "options": get_args(State)},
            "problem": {"device_class": "problem"},
            "plug": {"device_class": "plug"},
            "text": {},
            "amount": {"state_class": "measurement"},
        }
        return fields | own[entity.kind] | {"expire_after": EXPIRE_SECONDS}
