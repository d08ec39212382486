"""What a device's readings prove.

A reading does not say which command it answers. A low one may be from before the command, or from
before an earlier raise that the device has yet to carry out. So it proves a share only if

- it reached the broker after the command: it comes live, and after the echo of a heartbeat that
  went out with the command; and
- no raise can be pending: a reading has shown the device above that share since the last raise,
  so it is on its way down; or that raise is `grace` old, which no move outlasts.
"""

import math

from apportion.model.device import Actual, share_text
from apportion.model.readings import NoReading
from apportion.protocol.machine import Received
from apportion.protocol.presence import Presence

_ROUNDING = 1e-9  # of a share in a command


class Readback:
    def __init__(self, actual: Actual, presence: Presence) -> None:
        self.actual = actual
        self.reading: float | None = None  # the latest, if it is newer than the command
        self._presence = presence
        self._barrier = math.inf
        self._trouble: str | None = None
        self._raised_to = self._raised_at = self._peak = -math.inf

    @property
    def calm_at(self) -> float:
        """When the last raise has surely been carried out."""
        return self._raised_at + self._presence.grace

    def raised(self, share: float, at: float) -> None:
        self._raised_to, self._raised_at, self._peak = share, at, -math.inf

    def start_over(self, now: float) -> None:
        """Call just before a command is published. After it, a quick answer might beat the echo."""
        self.reading = self._trouble = None
        self._barrier = self._presence.beat(now)

    def take(self, message: Received) -> None:
        if message.retained:
            return
        try:
            reading = self.actual.read(message.payload)
        except NoReading as error:
            self._trouble = str(error)
            return
        self._peak = max(self._peak, reading)
        if self._presence.echoed >= self._barrier:
            self.reading = reading

    def is_above(self, share: float) -> bool:
        return self.reading is not None and self.reading > self._limit(share)

    def proves(self, share: float, now: float) -> bool:
        """Whether the device is within a share, and stays there until its next command."""
        limit = self._limit(share)
        calm = self._raised_to <= limit or self._peak > limit or now >= self.calm_at
        return self.reading is not None and self.reading <= limit and calm

    def account(self) -> str:
        """What has been heard since the command, for the log."""
        topic = self.actual.topic
        if self.reading is not None:
            tolerance = share_text(self.actual.tolerance)
            return f"{topic} reads {share_text(self.reading)}, and the tolerance is {tolerance}"
        if self._trouble is not None:
            return f"{topic} has no reading: {self._trouble}"
        return f"no new reading has come on {topic}"

    def _limit(self, share: float) -> float:
        return share + self.actual.tolerance + _ROUNDING
