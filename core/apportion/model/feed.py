"""A meter that sets the total: where its readings come from, and what they mean."""

from typing import Annotated, ClassVar

from pydantic import Field

from apportion.model.fields import Number
from apportion.model.readings import KeyPath, Scale, Sensor

MAX_FEED_SECONDS = 86_400

_Seconds = Annotated[float, Field(allow_inf_nan=False, le=MAX_FEED_SECONDS)]


class Feed(Sensor):
    """The total is offset + scale × reading: the lowest of the last `raise_after` seconds.

    After `expires` seconds without a reading, the scenario's own total is in force again.
    """

    VALUE: ClassVar[str] = "total"

    # Written out even at their defaults, since the digests in state files have them.
    key: KeyPath | None = None
    scale: Scale = 1.0
    offset: Number = 0.0
    expires: Annotated[_Seconds, Field(gt=0)] | None = None
    raise_after: Annotated[_Seconds, Field(ge=0)] = 0.0
