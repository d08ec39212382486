"""What anyone may ask on a `set` topic, and the reply."""

from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import ConfigDict, Field

from apportion.model.costs import WrittenCost
from apportion.model.fields import Heard, Name, Number, is_unset
from apportion.model.groups import GroupMax
from apportion.model.kinds import MAX_KINDS
from apportion.model.phases import PHASES
from apportion.protocol.wire.codec import Count, Fields, Message

RequestId = Annotated[str, Field(max_length=100)]


class KindChanges(Fields):
    model_config = ConfigDict(extra="forbid")

    min: Number | None = Field(default=None, exclude_if=is_unset)
    max: Number | None = Field(default=None, exclude_if=is_unset)
    cost: WrittenCost | None = Field(default=None, exclude_if=is_unset)


class Changes(Fields):
    """Live changes to an agent."""

    model_config = ConfigDict(extra="forbid")

    min: Number | None = None
    max: Number | None = None
    cost: WrittenCost | None = None
    hears: Heard | None = Field(default=None, exclude_if=is_unset)
    kinds: dict[Name, KindChanges] | None = Field(
        default=None, max_length=MAX_KINDS, exclude_if=is_unset
    )

    def given(self) -> dict[str, object]:
        values: dict[str, object] = {name: getattr(self, name) for name in Changes.model_fields}
        if self.kinds is not None:
            values["kinds"] = {
                kind: {name: value for name, value in changes if value is not None}
                for kind, changes in self.kinds.items()
            }
        return {name: value for name, value in values.items() if value is not None}


class Request(Fields):
    """What any request may carry: an id for the reply, and whether it has been sent before.

    `after` is the version of a redundant cluster's memory before the request was first sent.
    """

    request: RequestId | None = None
    again: bool | None = None
    after: tuple[Count, Count] | None = None


class AgentRequest(Request, Changes):
    model_config = ConfigDict(extra="forbid")


class TotalRequest(Request):
    model_config = ConfigDict(extra="allow")  # so that the reply can name what was not used

    total: Number
    unit: str | None = None


class GroupChanges(Fields):
    """Live changes to a group or a weighted limit. A group's `max` may name only some phases."""

    min: Number | None = None
    max: GroupMax | None = None

    @classmethod
    def of(cls, given: Mapping[str, object]) -> Self:
        by_phase = {name: value for name, value in given.items() if name in PHASES}
        return cls.model_validate({"min": given.get("min"), "max": by_phase or given.get("max")})

    def given(self) -> dict[str, float]:
        """Each phase counts as a field."""
        highs = self.max.items() if isinstance(self.max, dict) else [("max", self.max)]
        return {name: value for name, value in [("min", self.min), *highs] if value is not None}


class GroupRequest(Request, GroupChanges):
    model_config = ConfigDict(extra="forbid")

    unit: str | None = None


class LimitRequest(GroupRequest):
    """The same, for a weighted limit."""


class GuestsRequest(Request):
    forget: Name


class ReloadRequest(Request):
    model_config = ConfigDict(extra="forbid")


class Reply(Message):
    """Answers a `set`. `request` is the sender's own id for it, if it gave one."""

    request: RequestId | None
    ok: bool
    error: str | None = None
    ignored: list[str] = Field(default_factory=list)
