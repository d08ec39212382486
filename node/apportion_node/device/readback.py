"""What a device's readings prove.

A reading does not say which command it answers. A low one may be from before the command, or from
before an earlier raise that the device has yet to carry out. So it proves a share only if

- it reached the broker after the command: it comes live, and after the echo of a heartbeat that
  went out with the command; and
- no raise can be pending: a reading has shown the device above that share since the last raise,
  so it is on its way down; or the raise is too old for that: see `calm_at`. If an earlier lowering
  was still unconfirmed at that raise, the reading must also be above the level before it.

A reading above what the device may hold needs no such proof: it is believed at once.
"""

import math
from collections import deque

from apportion.model.device import Actual, share_text
from apportion.model.readings import NoReading
from apportion.protocol.machine import Received
from apportion.protocol.presence import Presence
from apportion_node.device.actuator import Excess
from apportion_node.envelope import Reason

_ROUNDING = 1e-9  # of a share in a command


class Readback:
    def __init__(self, actual: Actual, presence: Presence) -> None:
        self.actual = actual
        self.responds: float | None = None  # takes the place of `grace` in `calm_at`
        self.reading: float | None = None  # the latest, if it is newer than the command
        self._presence = presence
        self._barrier = math.inf
        self._trouble: str | None = None
        self.raised_to = self._raised_at = self._peak = self._passed = -math.inf
        self._latest = self._read_at = self._followed_at = -math.inf
        self._highs: deque[tuple[float, float]] = deque()  # falling readings, and when each ends

    @property
    def calm_at(self) -> float:
        """When the last raise can no longer be pending.

        It is carried out within `grace`, but perhaps after the latest reading. So either a later
        reading must come, or the command that followed the raise must have had its time too.
        """
        grace = self.responds or self._presence.grace
        done_at = self._raised_at + grace
        return done_at if self._read_at >= done_at else max(done_at, self._followed_at + grace)

    @property
    def deadline(self) -> float:
        return self._highs[0][1] if self._highs else math.inf

    def raised(self, share: float, at: float, *, unconfirmed: float | None = None) -> None:
        """`unconfirmed` is the share of a lowering that this raise follows before its proof."""
        pending = unconfirmed is not None and not self._is_calm(unconfirmed, at)
        self._passed = -math.inf if unconfirmed is None else self.raised_to
        share = max(share, self.raised_to) if pending else share
        self.raised_to, self._raised_at, self._peak = share, at, -math.inf

    def start_over(self, now: float) -> None:
        """Call just before a command is published. After it, a quick answer might beat the echo."""
        self.reading = self._trouble = None
        if self._followed_at <= self._raised_at:
            self._followed_at = now
        self._barrier = self._presence.beat(now)

    def take(self, message: Received, now: float) -> None:
        if message.retained:
            return
        try:
            reading = self.actual.read(message.payload)
        except NoReading as error:
            self._trouble = str(error)
            return
        self._peak, self._latest, self._read_at = max(self._peak, reading), reading, now
        if self._presence.echoed >= self._barrier and not message.behind:
            self.reading = reading

    def is_above(self, share: float) -> bool:
        return self.reading is not None and self.reading > self._limit(share)

    def supports(self, share: float) -> bool:
        return self.reading is not None and self.reading <= self._limit(share)

    def proves(self, share: float, now: float) -> bool:
        """Whether the device is within a share, and stays there until its next command."""
        return self.supports(share) and self._is_calm(share, now)

    def excess(self, allowed: float, now: float, *, resting: bool) -> Excess | None:
        """What the device reports beyond what it may hold.

        One that is not `resting` may be on its way down. Any other is overdrawn, and each such
        reading counts for half a `grace`, so that a device that wavers is not followed down.
        """
        highs, latest, limit = self._highs, self._latest, self._limit(allowed)
        while highs and (highs[0][1] <= now or highs[0][0] <= limit):
            highs.popleft()
        if latest > limit:
            if not (resting or highs):
                return Excess(latest)
            while highs and highs[-1][0] <= latest:
                highs.pop()
            highs.append((latest, now + self._presence.grace / 2))
        return Excess(highs[0][0], Reason.OVERDRAWN) if highs else None

    def account(self) -> str:
        """What has been heard since the command, for the log."""
        topic = self.actual.topic
        if self.reading is not None:
            tolerance = share_text(self.actual.tolerance)
            return f"{topic} reads {share_text(self.reading)}, and the tolerance is {tolerance}"
        if self._trouble is not None:
            return f"{topic} has no reading: {self._trouble}"
        return f"no new reading has come on {topic}"

    def _is_calm(self, share: float, now: float) -> bool:
        """Whether no raise past a share can still be pending."""
        shown = self._peak > self._limit(max(share, self._passed))
        return self.raised_to <= self._limit(share) or shown or now >= self.calm_at

    def _limit(self, share: float) -> float:
        return share + self.actual.tolerance + _ROUNDING
