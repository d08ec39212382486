"""Meters, for the total and for a group: where their readings come from, and what they mean."""

from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from apportion.model.errors import PlacedError
from apportion.model.fields import Model, Number, is_empty, is_unset
from apportion.model.phases import PHASES, Phase
from apportion.model.readings import KeyPath, Scale, Sensor, Topic

MAX_FEED_SECONDS = 86_400

_Seconds = Annotated[float, Field(allow_inf_nan=False, le=MAX_FEED_SECONDS)]


class Feed(Sensor):
    """A meter that gives the total. While it is stale, the scenario's own total is in force."""

    VALUE: ClassVar[str] = "total"

    # Written out even at their defaults, since the digests in state files have them.
    key: KeyPath | None = None
    scale: Scale = 1.0
    offset: Number = 0.0
    expires: Annotated[_Seconds, Field(gt=0)] | None = None
    """Seconds without a reading, after which the meter is stale."""
    raise_after: Annotated[_Seconds, Field(ge=0)] = 0.0
    """Seconds for which readings must allow a raise. A fall counts at once."""
    includes_agents: bool = Field(default=False, exclude_if=is_unset)
    """The meter counts the agents' own draw too."""

    @property
    def all_topics(self) -> tuple[str, ...]:
        return (self.topic,)


class GroupMeter(Model):
    """What else loads a group's fuse, which comes off its max."""

    topic: Topic | None = Field(default=None, exclude_if=is_unset)
    topics: tuple[Topic, ...] | None = Field(default=None, exclude_if=is_unset)
    """In place of `topic`, one each for L1, L2 and L3."""
    key: KeyPath | None = Field(default=None, exclude_if=is_unset)
    keys: tuple[KeyPath, ...] | None = Field(default=None, exclude_if=is_unset)
    """In place of `key`, one for each phase."""
    scale: Scale = 1.0
    offset: Number = 0.0
    includes_agents: bool = False
    expires: Annotated[_Seconds, Field(gt=0)] | None = None
    raise_after: Annotated[_Seconds, Field(ge=0)] = 0.0
    stale_max: Number = Field(default=0.0, exclude_if=is_empty)
    """The group's max while the meter is stale."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.topic is None and self.topics is None:
            raise ValueError("'topic' is missing")
        for one, each in (("topic", "topics"), ("key", "keys")):
            if (given := getattr(self, each)) is None:
                continue
            if getattr(self, one) is not None:
                raise PlacedError((each,), f"give `{one}` or `{each}`, not both")
            if len(given) != len(PHASES):
                raise PlacedError((each,), f"needs 3 items, for L1, L2 and L3, not {len(given)}")
        if self.is_by_phase and len({self.sensor(phase).source for phase in PHASES}) < len(PHASES):
            raise ValueError("two phases have the same reading; each needs its own topic or key")
        return self

    @property
    def is_by_phase(self) -> bool:
        return self.topics is not None or self.keys is not None

    @property
    def all_topics(self) -> tuple[str, ...]:
        return self.topics or (self.sensor(None).topic,)

    def sensor(self, phase: Phase | None) -> Sensor:
        """Where the load on a phase is read. A meter that is not by phase reads one for all."""
        k = PHASES.index(phase) if phase else 0
        topic = self.topics[k] if self.topics else self.topic
        key = self.keys[k] if self.keys else self.key
        assert topic is not None
        return Sensor(topic=topic, key=key, scale=self.scale, offset=self.offset)
