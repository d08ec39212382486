"""A device that takes its share over MQTT, and says what it has."""

import json
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import UTC, datetime
from decimal import Decimal
from string import Template
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from apportion.model.errors import PlacedError
from apportion.model.fields import Model, Number, Seconds, is_unset
from apportion.model.readings import KeyPath, NoReading, Sensor, Topic, read_text, source_of
from apportion.model.shares import Share, by_kind, used
from apportion.model.wording import quote

MAX_TEMPLATE_CHARS = 2000
DECIMALS = 9  # as many as the finest resolution has
RESPONDS_SECONDS = 10.0

_TRUTHS = dict.fromkeys(("true", "1", "1.0", "on", "yes"), True)
_TRUTHS |= dict.fromkeys(("false", "0", "0.0", "off", "no"), False)
_JSON_OBJECT = re.compile(r"""\s*\{\s*["']""")
_HEADER_NAME = re.compile(r"\$(?:(count|time)\b|\{(count|time)\})")
_OWN_NAMES = ("share", "count", "time")
_YAML_BOOLEANS = (
    "a program that reads YAML 1.1 makes true and false of a bare on, off, ON or OFF, so put those "
    "in quotes"
)


def share_text(share: float) -> str:
    """A share as any device can read it: 6 and not 6.0, 0.0000001 and not 1e-07, never -0."""
    text = f"{Decimal(repr(round(share, DECIMALS) + 0.0)):f}"
    return text.removesuffix(".0")


def _header(count: int, time: float) -> dict[str, str]:
    moment = datetime.fromtimestamp(time, UTC).isoformat(timespec="milliseconds")
    return {"count": str(count), "time": moment.replace("+00:00", "Z")}


def _as_text(value: object) -> object:
    if isinstance(value, dict | list):
        raise ValueError("""must be text, so put it in quotes: '{"name": 1}'""")
    if isinstance(value, bool):
        raise ValueError(f"must be text; {_YAML_BOOLEANS}")
    return str(value) if isinstance(value, int) else value


def _check_text(text: str) -> str:
    if len(text) > MAX_TEMPLATE_CHARS:
        raise ValueError(f"has at most {MAX_TEMPLATE_CHARS:,} characters, not {len(text):,}")
    if odd := next((char for char in text if not (char.isprintable() or char.isspace())), None):
        raise ValueError(f"cannot hold the character {odd!a}")
    return text


def _check_json(text: str, sample: bytes, example: str) -> None:
    """`sample` is a command that the text gives."""
    if _JSON_OBJECT.match(text):
        try:
            json.loads(sample)
        except (ValueError, RecursionError):
            hint = ", with $time in double quotes" if re.search(r"\$\{?time", text) else ""
            raise ValueError(
                f"{quote(text)} begins as JSON, but is none; it should look like '{example}'{hint}"
            ) from None


def _fill_template(text: str, share: Share, count: int, time: float) -> bytes:
    """A kind that the share lacks is 0, as for a device that an edit has taken from its agent."""
    names = defaultdict(lambda: "0", {k: share_text(n) for k, n in (by_kind(share) or {}).items()})
    names.update(_header(count, time), share=share_text(used(share)))
    return Template(text).substitute(names).encode()


def _fill_payload(text: str, count: int, time: float) -> bytes:
    """Any other $ stays as it is, since some devices' commands begin with one."""
    header = _header(count, time)
    return _HEADER_NAME.sub(lambda found: header[found[1] or found[2]], text).encode()


_Text = Annotated[str, BeforeValidator(_as_text), AfterValidator(_check_text)]


class Actual(Sensor):
    """Where a device says what it has. A value up to `tolerance` above a share confirms it."""

    tolerance: Annotated[Number, Field(ge=0)] = 0.0


class DrawSensor(Actual):
    """Where a device says what it really takes."""


class Wants(Model):
    """Where a device says whether it wants a share: by true, or by one of the `values`."""

    topic: Topic
    key: KeyPath | None = Field(default=None, exclude_if=is_unset)
    values: tuple[_Text, ...] | None = Field(
        default=None, min_length=1, max_length=100, exclude_if=is_unset
    )

    @field_validator("values", mode="before")
    @classmethod
    def _take_list(cls, values: object) -> object:
        """Within an agent, a message's arrays come as lists, which a strict reader would refuse."""
        return tuple(values) if isinstance(values, list) else values

    @property
    def source(self) -> tuple[str, ...]:
        return source_of(self.topic, self.key)

    def read(self, payload: bytes) -> bool:
        """Raises NoReading, as for what a bridge says of a device that it cannot reach."""
        text = read_text(payload, self.key)
        word = text.casefold()
        if self.values is None:
            if word not in _TRUTHS:
                raise NoReading(f"{quote(text)} is neither true nor false; list `values`")
            return _TRUTHS[word]
        if any(word == value.casefold() for value in self.values):
            return True
        if word in ("", "null", "nan", "unknown", "unavailable"):
            raise NoReading(f"{quote(text)} says nothing")
        return False


class SwitchCommand(Model):
    """A message that switches a device off, or on. Its payload may hold $count and $time."""

    topic: Topic
    payload: _Text

    @field_validator("payload")
    @classmethod
    def _check_payload(cls, text: str) -> str:
        if re.search(r"\$(share\b|\{share\})", text):
            raise ValueError("cannot hold $share; the share goes out in the device's `template`")
        _check_json(text, _fill_payload(text, 1, 0.0), '{"on": false}')
        return text

    def command(self, count: int, time: float) -> bytes:
        return _fill_payload(self.payload, count, time)


class Device(Model):
    """The topic on which a node publishes its share, again every `repeat` seconds.

    `off` is sent when the share becomes 0, and `on` before it leaves 0. One from which no
    reading comes for `expires` seconds is silent. It `responds` to a command within so long.
    """

    topic: Topic
    template: _Text = "$share"
    repeat: Annotated[Number, Field(ge=0.05, le=86_400)] | None = Field(
        default=None, exclude_if=is_unset
    )
    actual: Actual | None = Field(default=None, exclude_if=is_unset)
    draw: DrawSensor | None = Field(default=None, exclude_if=is_unset)
    wants: Wants | None = Field(default=None, exclude_if=is_unset)
    expires: Annotated[Seconds, Field(gt=0)] | None = Field(default=None, exclude_if=is_unset)
    responds: Annotated[Seconds, Field(gt=0)] | None = Field(default=None, exclude_if=is_unset)
    off: SwitchCommand | None = Field(default=None, exclude_if=is_unset)
    on: SwitchCommand | None = Field(default=None, exclude_if=is_unset)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: object) -> object:
        if isinstance(data, dict) and {str(key).lower() for key in data} & {"true", "false"}:
            raise ValueError(f"has true or false as a key; {_YAML_BOOLEANS}")
        return data

    @field_validator("template")
    @classmethod
    def _check_template(cls, text: str) -> str:
        template = Template(text)
        names = template.get_identifiers()
        if not template.is_valid():
            raise ValueError("has a stray $; write $share for the share, and $$ for a dollar sign")
        if set(names) <= {"count", "time"}:
            raise ValueError(f"{quote(text)} lacks $share, which stands for the share")
        _check_json(text, _fill_template(text, 6, 1, 0.0), '{"amps": $share}')
        return text

    @model_validator(mode="after")
    def _check_topics(self) -> Self:
        for key, sensor in self.readings.items():
            if sensor.topic in self.topics:
                cause = "is the topic of the commands, so each would confirm itself"
                raise PlacedError((key, "topic"), cause)
        if self.expires is not None and not self.readings:
            cause = "needs a reading that can expire: give `actual`, `draw` or `wants`"
            raise PlacedError(("expires",), cause)
        if self.on is not None and self.on == self.off:
            cause = "is the same as `off`; a command may be sent twice, so it cannot be a toggle"
            raise PlacedError(("on",), cause)
        return self

    @property
    def readings(self) -> dict[str, Actual | Wants]:
        """Those of `actual`, `draw` and `wants` that it has."""
        named = (("actual", self.actual), ("draw", self.draw), ("wants", self.wants))
        return {name: sensor for name, sensor in named if sensor}

    @property
    def switches(self) -> dict[str, SwitchCommand]:
        """Those of `off` and `on` that it has."""
        return {name: switch for name, switch in (("off", self.off), ("on", self.on)) if switch}

    @property
    def topics(self) -> list[str]:
        """All on which it is commanded."""
        return list(dict.fromkeys([self.topic, *(each.topic for each in self.switches.values())]))

    @property
    def kinds(self) -> list[str]:
        """Those that its template names."""
        return [n for n in Template(self.template).get_identifiers() if n not in _OWN_NAMES]

    def check_for(self, kinds: Collection[str] | None, *, all_done: bool = True) -> None:
        """Raise PlacedError unless it can serve an agent with these kinds, or with none.

        Unless they are `all_done`, the agent may turn out to do only some.
        """
        at = ("device", "template")
        if other := next((name for name in self.kinds if name not in (kinds or ())), None):
            known = ", ".join(f"${name}" for name in (*(kinds or ()), "share"))
            cause = f"{quote('$' + other)} is not known; write {known}, $count or $time"
            raise PlacedError(at, f"{cause}, ${{share}} before a letter, and $$ for a dollar sign")
        if kinds and (key := next(iter(self.readings), None)):
            raise PlacedError(("device", key), f"`{key}` cannot go with several kinds of work")
        for kind in kinds if kinds and all_done else ():
            if kind in _OWN_NAMES:
                raise PlacedError(
                    at, f"${kind} has a meaning already; rename the kind {quote(kind)}"
                )
            if not (kind.isascii() and kind.isidentifier()):
                cause = "a name there has only letters, digits and _, and begins with no digit"
                raise PlacedError(at, f"cannot hold the kind {quote(kind)}: {cause}")
            if kind not in self.kinds:
                raise PlacedError(at, f"lacks ${kind}, which stands for the share of that kind")

    def command(self, share: Share, count: int, time: float) -> bytes:
        """`count` rises with each command, and `time` is a Unix time."""
        return _fill_template(self.template, share, count, time)


def check_devices(agents: Sequence[tuple[str, Device | None]], meters: Collection[str]) -> None:
    """Each agent, given as its id and its device, needs commands and a reading of its own.

    Switches may share a topic, as the relays of one gateway do, if their payloads differ.
    """
    wired = [(k, name, device) for k, (name, device) in enumerate(agents) if device is not None]
    feeds_meter = "is the topic of a meter, so each command would count as its reading"
    owners: dict[str, str] = {}
    for position, name, device in wired:
        if (first := owners.setdefault(device.topic, name)) != name:
            cause = f"{quote(first)} has the topic {quote(device.topic)} too; each needs its own"
        elif device.topic in meters:
            cause = feeds_meter
        else:
            continue
        raise PlacedError(("agents", position, "device", "topic"), cause)
    switched: dict[SwitchCommand, str] = {}
    for position, name, device in wired:
        for key, switch in device.switches.items():
            if (first := owners.get(switch.topic, name)) != name:
                cause = f"{quote(switch.topic)} has the commands of {quote(first)}"
            elif (first := switched.setdefault(switch, name)) != name:
                cause = f"{quote(first)} has the same message; each needs its own topic or payload"
            elif switch.topic in meters:
                cause = feeds_meter
            else:
                continue
            raise PlacedError(("agents", position, "device", key, "topic"), cause)
    commanded = {topic: name for _, name, device in wired for topic in device.topics}
    read: dict[tuple[str, ...], str] = {}
    for position, name, device in wired:
        for key, sensor in device.readings.items():
            if (topic := sensor.topic) in commanded:
                cause = f"{quote(topic)} has the commands of {quote(commanded[topic])}"
            elif (first := read.setdefault(sensor.source, name)) != name:
                cause = (
                    f"{quote(first)} has the same reading; each agent needs its own topic or key"
                )
            else:
                continue
            raise PlacedError(("agents", position, "device", key, "topic"), cause)
