"""Bytes to messages and back. Whatever a peer sends ends as a message or as `Dropped`.

A message is dropped and counted if it is oversized, malformed, of another version, stale or from a
non-neighbour, or holds a number that is not finite or is beyond its type's bounds.

Five messages grow with the cluster. With ids of 10 characters: a table by 86 bytes for each
quadratic cost below its sender, up to about 450 kB; the roster by 13 an agent and 8 to 13 a link;
the status by 13 for each agent that it names; a seat by 26 a neighbour; and the orchestrator's
memory by 31 for each guest or missing agent.
"""

import re
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from apportion.model.fields import MAX_MAGNITUDE, Key

WIRE_VERSION = 1
MAX_MESSAGE_BYTES = 4 * 1024 * 1024
MAX_MEMBERS = 20_000
MAX_LINKS = 100_000

Count = Annotated[int, Field(ge=0)]  # unbounded, so that any revision has a next one
Size = Annotated[int, Field(ge=0, le=MAX_MEMBERS)]

Reason = Literal["malformed", "oversized", "version", "stale", "stranger"]

_NUMBER = re.compile(rb"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_M = TypeVar("_M")
_ADAPTERS: dict[type, TypeAdapter[Any]] = {}


class Stamp(NamedTuple):
    """Names a plan. The author's incarnation tells apart two that got the same revision."""

    revision: Count
    author: Key


class Dropped(Exception):
    """A peer's message cannot be used."""

    def __init__(self, reason: Reason, detail: str = "") -> None:
        super().__init__(detail)
        self.reason = reason


class Fields(BaseModel):
    """A piece of a message. Unknown fields are ignored, so that a version can gain some."""

    model_config = ConfigDict(frozen=True, defer_build=True)


class Message(Fields):
    v: int = Field(default=WIRE_VERSION, ge=WIRE_VERSION, le=WIRE_VERSION)

    def encode(self) -> bytes:
        return self.__pydantic_serializer__.to_json(self)


class _Versioned(Fields):
    v: int = WIRE_VERSION


def _adapter(kind: type[_M]) -> TypeAdapter[_M]:
    if kind not in _ADAPTERS:
        _ADAPTERS[kind] = TypeAdapter(kind)
    return _ADAPTERS[kind]


def prepare(*kinds: type[Message]) -> None:
    """Build now what is otherwise built on first use, so that forked processes share it."""
    for kind in kinds:
        kind.model_rebuild()
        _adapter(kind).rebuild()


def decode(kind: type[_M], payload: bytes) -> _M:
    return decode_with(_adapter(kind), payload)


def decode_with(reader: TypeAdapter[_M], payload: bytes) -> _M:
    check_size(payload)
    try:
        return reader.validate_json(payload, strict=True)
    except ValidationError as error:
        raise _diagnose(payload, error) from None


def check_size(payload: bytes) -> None:
    if len(payload) > MAX_MESSAGE_BYTES:
        raise Dropped("oversized", f"{len(payload)} bytes, over {MAX_MESSAGE_BYTES}")


def _diagnose(payload: bytes, error: ValidationError) -> Dropped:
    try:
        version = _Versioned.model_validate_json(payload, strict=True).v
    except ValidationError:
        version = WIRE_VERSION
    if version != WIRE_VERSION:
        detail = f"the peer speaks wire version {str(version)[:20]}, and we speak {WIRE_VERSION}"
        return Dropped("version", detail)
    first = error.errors(include_url=False, include_input=False)[0]
    place = ".".join(map(str, first["loc"]))
    return Dropped("malformed", ascii(f"{place}: {first['msg']}".removeprefix(": ")[:200]))


def encode_number(number: float) -> bytes:
    return repr(number + 0.0).encode()  # adding zero turns -0.0 into 0.0


def decode_number(payload: bytes) -> float:
    if len(payload) > 400 or not _NUMBER.fullmatch(payload):
        raise Dropped("malformed", f"{payload[:40].decode(errors='replace')!r} is not a number")
    number = float(payload)
    if abs(number) > MAX_MAGNITUDE:
        raise Dropped("malformed", f"{number:g} is beyond ±{MAX_MAGNITUDE:g}")
    return number
