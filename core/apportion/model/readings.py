"""Users' own MQTT topics, and the numbers that meters and devices publish on them."""

import json
import re
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Annotated, ClassVar

from pydantic import AfterValidator, BeforeValidator, Field

from apportion.model.fields import MAX_MAGNITUDE, Model, Number, is_unset
from apportion.model.wording import quote

MAX_TOPIC_CHARS = 500
MAX_TOPIC_LEVELS = 50
MAX_KEY_CHARS = 200
MAX_READING_BYTES = 256 * 1024

_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
# A string, which is passed over, or what C, Python and Arduino print for a float that is no number.
_STRING_OR_NAN = re.compile(
    r'"(?:[^"\\]|\\.)*+"?|([-+]?(?:nan(?:\(\w*\))?|inf(?:inity)?|ovf))', re.IGNORECASE | re.DOTALL
)

JsonKey = str | tuple[str, ...]
"""A path into JSON: with dots between its steps, or as the steps themselves."""


class NoReading(ValueError):
    """A payload holds no usable number. The text says why, in one short and printable line."""


def check_topic(topic: str) -> str:
    """Return a topic that names one thing outside every cluster, else raise ValueError."""
    if not topic.strip():
        raise ValueError("a topic cannot be empty")
    if len(topic) > MAX_TOPIC_CHARS:
        raise ValueError(f"a topic has at most {MAX_TOPIC_CHARS} characters, not {len(topic):,}")
    if topic.count("/") >= MAX_TOPIC_LEVELS:
        raise ValueError(f"a topic has at most {MAX_TOPIC_LEVELS} levels")
    if odd := next((char for char in topic if not char.isprintable()), None):
        raise ValueError(f"a topic cannot hold the character {odd!a}")
    if topic != topic.strip():
        raise ValueError(f"{quote(topic)} begins or ends with a space")
    if "+" in topic or "#" in topic:
        raise ValueError(f"{quote(topic)} has a wildcard, + or #; name one topic in full")
    if topic.startswith("$"):
        raise ValueError(f"{quote(topic)} begins with $, and such topics are the broker's own")
    if topic.split("/")[0] == "apportion":
        raise ValueError(
            f"{quote(topic)} is under apportion/, where clusters keep their own messages; "
            "choose a topic outside it"
        )
    return topic


def check_key(key: object) -> JsonKey:
    """Return a path into JSON, else raise ValueError."""
    if isinstance(key, list | tuple) and key and all(type(step) in (str, int) for step in key):
        path: JsonKey = tuple(map(str, key))
    elif isinstance(key, str):
        path = key
    else:
        raise ValueError('expected a key such as `load.amps`, or its steps, such as ["", "Power"]')
    text = path if isinstance(path, str) else ".".join(path)
    if len(text) > MAX_KEY_CHARS:
        raise ValueError(f"a key has at most {MAX_KEY_CHARS} characters, not {len(text):,}")
    if not text.isprintable() or (isinstance(path, str) and not all(path.split("."))):
        raise ValueError(
            f"{quote(text)} is no path into JSON, such as `amps`, `load.amps` or `phases.0.amps`; "
            'list the steps if one is empty, as in ["", "Power"], and leave the key out for a '
            "plain number"
        )
    return path


def _check_scale(scale: float) -> float:
    if scale == 0:
        raise ValueError("cannot be 0, or no reading would count; the default is 1")
    return scale


Topic = Annotated[str, AfterValidator(check_topic)]
KeyPath = Annotated[JsonKey, BeforeValidator(check_key)]
Scale = Annotated[Number, AfterValidator(_check_scale)]


class Sensor(Model):
    """Where a number is published."""

    VALUE: ClassVar[str] = "value"  # what messages call it

    topic: Topic
    """One topic, with no wildcard, outside `apportion/`."""
    key: KeyPath | None = Field(default=None, exclude_if=is_unset)
    """A path into JSON: `phases.0.amps`, or `["", "Power"]`. None for a plain number."""
    scale: Scale = Field(default=1.0, exclude_if=lambda scale: scale == 1)
    """Multiplies the reading."""
    offset: Number = Field(default=0.0, exclude_if=lambda offset: offset == 0)
    """Is added after `scale`."""

    @property
    def source(self) -> tuple[str, ...]:
        """The same for two that read the same number, however their keys are written."""
        return source_of(self.topic, self.key)

    def read(self, payload: bytes) -> float:
        """The value that a message gives. Raises NoReading."""
        reading = read_number(payload, self.key)
        if self.scale == 1 and self.offset == 0:
            return reading
        # In the decimals that were written, so that 1000 × 4.03 is not above 4030.
        offset, scale, exact = (Fraction(repr(x)) for x in (self.offset, self.scale, reading))
        if abs(value := float(offset + scale * exact)) > MAX_MAGNITUDE:
            raise NoReading(f"it would give a {self.VALUE} of {value:g}, beyond ±{MAX_MAGNITUDE:g}")
        return value


def source_of(topic: str, key: JsonKey | None) -> tuple[str, ...]:
    return (topic, *(key.split(".") if isinstance(key, str) else key or ()))


def read_number(payload: bytes, key: JsonKey | None = None) -> float:
    """The number in a payload, or at `key` in its JSON. Raises NoReading.

    A number in quotes counts, since many devices send those.
    """
    return _number(read_text(payload, key, "number"))


def read_text(payload: bytes, key: JsonKey | None, what: str = "value") -> str:
    """One value, as it was written but for its quotes. Raises NoReading."""
    if len(payload) > MAX_READING_BYTES:
        raise NoReading(f"{len(payload):,} bytes are over the limit of {MAX_READING_BYTES:,}")
    text = payload.decode("utf-8-sig", errors="replace").strip()
    if key is None:
        if text.startswith(("{", "[")):
            raise NoReading(f"{quote(text)} is JSON, so `key` must say where its {what} is")
        return text[1:-1] if text[:1] == text[-1:] == '"' else text
    try:
        found = _find(_parse(text), key)
    except (ValueError, RecursionError):
        raise NoReading(f"{quote(text)} is not JSON, so it has no key {_show(key)}") from None
    except KeyError:
        raise NoReading(f"the message has no key {_show(key)}") from None
    if isinstance(found, dict | list):
        raise NoReading(f"{_show(key)} leads to more JSON, not to a {what}")
    return found.strip() if isinstance(found, str) else json.dumps(found)


# Numbers stay text, so that one rule judges them all, however long they are.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)


@lru_cache(maxsize=1)  # several readings often come in one message
def _parse(text: str) -> object:
    """A field that has no number at the moment must not void the others."""
    try:
        return _DECODER.decode(text)
    except ValueError:
        return _DECODER.decode(_STRING_OR_NAN.sub(lambda m: f'"{m[1]}"' if m[1] else m[0], text))


def _find(value: object, key: JsonKey) -> object:
    """In a dotted key, a name may hold dots as meters' codes do: the longest that fits is taken."""
    is_dotted = isinstance(key, str)
    parts: Sequence[str] = key.split(".") if isinstance(key, str) else key
    while parts:
        members = (
            {str(i): item for i, item in enumerate(value)} if isinstance(value, list) else value
        )
        for length in range(len(parts) if is_dotted else 1, 0, -1):
            if isinstance(members, dict) and (name := ".".join(parts[:length])) in members:
                value, parts = members[name], parts[length:]
                break
        else:
            raise KeyError(key)
    return value


def _show(key: JsonKey) -> str:
    return quote(key if isinstance(key, str) else json.dumps(key, ensure_ascii=False))


def _number(text: str) -> float:
    if not _NUMBER.fullmatch(text):
        raise NoReading(f"{quote(text)} is not a number")
    if abs(number := float(text)) > MAX_MAGNITUDE:
        raise NoReading(f"{quote(text)} is beyond ±{MAX_MAGNITUDE:g}")
    return number + 0.0  # turns -0.0 into 0.0
