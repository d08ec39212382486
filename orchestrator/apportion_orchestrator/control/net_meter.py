"""A meter that counts the agents too: the room is what its reading leaves, plus what they draw.

The reading and the draws are not of one moment. So a reading gives only a bracket, from the lowest
and the highest sum of draws around it. The room stays where it is while it lies in the bracket of
any recent reading, and otherwise moves to the nearest edge. A car that steps widens the brackets,
and moves nothing. A change of the other load moves them all.

A reading is ripe once every draw of its moment must have come. Only then can it raise. Two readings
cut sooner, if that is sure even with every agent drawing its whole share. The cut then goes by the
draws that were heard, since a share that is not drawn frees no room.

The edge to which a cut moves is the most that there may be, and cars that fill it may pass the
fuse. So if they keep stepping after a cut, the room falls to the most that a reading has proved.
A large cut that found them stepping already is *blind*: that edge may be far off. So once its
reading is ripe, the room falls to what that leaves with the latest draws, if that stops nobody.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from apportion.optimum.decimals import tidy
from apportion.protocol.wire.election import MeterReading
from apportion_orchestrator.control.draws import Draws, Recent, RowDraws, Spread
from apportion_orchestrator.control.meter import Meter

LATE_SECONDS = 1.25  # by which a draw may come after its time
RIPE_SECONDS = 1 + LATE_SECONDS  # at the least
PAST_SECONDS = 2.5  # by which the latest reading may be older than it seems
EARLIER_PAST_SECONDS = 1.0  # for the others. Even if they are older, the latest must agree
DOUBT_RIPENINGS = 2.5  # after a cut, for the readings to prove the room that it left
SURE = 0.05  # of the room. A cut of more is no noise


class _Bracket(NamedTuple):
    floor: float | None  # the room that there surely is, if a reading is ripe
    ceiling: float  # the most that there may be
    heard: float  # the most, if no draw has risen unheard


class NetMeter(Meter):
    _draws: Draws | None = None
    _readings: Recent | None = None  # from the latest that is ripe
    _heard_at, _judge_at = -math.inf, math.inf
    _cut_at, _proved = math.inf, -math.inf  # of a cut whose room is in doubt
    _is_blind = False

    def listen(self, draws: Draws | None) -> None:
        """On standby there are no draws. Readings then only show that the meter lives."""
        self._draws, self._readings, self._judge_at = draws, Recent(), math.inf
        self._cut_at = math.inf

    def learn(self, told: MeterReading, asked_at: float, now: float, *, in_force: bool) -> None:
        """Only the one that acts knows the room."""
        if in_force and self._draws is None:
            super().learn(told, asked_at, now, in_force=True)
            self._revise(told.latest, now)
            self.other = 0.0 - told.latest

    def keep_to(self, held: float) -> None:
        super().keep_to(held)
        if self._is_heir and self._latest is not None and self.other is None:  # none is ripe yet
            self._latest = min(self._latest, max(held, self._fallback) - self._base)

    def advance(self, now: float) -> bool:
        if now >= self._judge_at:
            self._judge(now)
        changed = super().advance(now)
        self.deadline = min(self.deadline, self._judge_at)
        return changed

    def _on_reading(self, value: float, now: float) -> None:
        if now >= self._heard_at + (self._settings.expires or math.inf):
            self.listen(self._draws)
        self._heard_at, self._trouble = now, None
        if self._readings is not None and self._draws is not None:
            self._readings.note(value, now)
        self._judge(now)

    def _judge(self, now: float) -> None:
        """Until the readings say otherwise, what is in force stands."""
        room = self._latest if now < self._expiry else None
        if room is None and now < self._inherited.until:
            room = self._inherited.total - self._base
        self._judge_at = math.inf
        if self._draws is not None and self._readings:
            in_doubt = self._cut_at < math.inf  # the cut that ends a doubt begins none
            drawn = self._draws.of(self.key, now)
            floor, ceiling, heard = self._bracket(self._readings, drawn, now)
            if room is None and (floor is not None or ceiling < self._fallback - self._base):
                room = self._fallback - self._base
            if room is not None:
                is_sure = heard <= ceiling < room - SURE * max(drawn.most, abs(self._base + room))
                if is_sure or (ceiling < room and not in_doubt):
                    self._begin_doubt(self._readings[-1].start, drawn, now, is_sure=is_sure)
                ceiling = heard if is_sure else ceiling
                room = min(room if floor is None else max(room, floor), ceiling)
                room = tidy(room, abs(self._readings[-1].low) + abs(self._base))
                self.other = self.other if floor is None else 0.0 - room
        if room is None:
            return
        if self._heard_at > self._read_at:
            self._take(room, self._heard_at, now)
        else:
            self._revise(room, now)

    def _begin_doubt(self, read_at: float, drawn: RowDraws, now: float, *, is_sure: bool) -> None:
        stepping = drawn.is_moving or drawn.stepped_at >= read_at - PAST_SECONDS
        self._is_blind = is_sure and stepping
        self._cut_at, self._proved = read_at if self._is_blind else now, -math.inf

    def _revise(self, room: float, now: float) -> None:
        if now < self._expiry and room != self._latest:
            self._take(room, self._read_at, now)

    def _bracket(self, readings: Recent, drawn: RowDraws, now: float) -> _Bracket:
        ripe = max(drawn.lag + LATE_SECONDS, RIPE_SECONDS)
        while len(readings) > 1 and now >= readings[1].start + ripe:
            readings.popleft()
        while len(readings) > 2 and ripe == math.inf:  # no draws will tell of their time
            readings.popleft()
        dues = (readings[0].start + ripe, readings[-1].start + RIPE_SECONDS)
        self._judge_at = min((due for due in dues if due > now), default=math.inf)
        if len(readings) > 1 and ripe < math.inf:
            self._judge_at = min(self._judge_at, readings[1].start + ripe)
        around = list(_with_draws(readings, drawn.sums))
        lasting = 1 if now >= readings[-1].start + RIPE_SECONDS else 2
        ceiling = heard = math.inf
        if len(around) >= lasting:
            heard = max(one.high + high for one, _, high in around[:lasting])
            ceiling = max(one.high + max(high, drawn.most) for one, _, high in around[:lasting])
        if now < readings[0].start + ripe:
            return _Bracket(None, ceiling, heard)
        # Where the draws only jitter, a bracket's width is no reason to put off a cut.
        calm = drawn.stepped_at < readings[0].start - PAST_SECONDS
        most = max(one.high + (drawn.sums[-1].high if calm else high) for one, _, high in around)
        if readings[0].start >= self._cut_at:
            self._proved = max(self._proved, readings[0].low + around[-1][1])
            if calm:
                self._cut_at = math.inf
            elif now >= self._cut_at + DOUBT_RIPENINGS * ripe:
                most, self._cut_at = min(most, self._proved), math.inf
            elif self._is_blind:
                likely = readings[0].low + drawn.sums[-1].low
                most = min(most, max(self._proved, likely, drawn.least - self._base))
        return _Bracket(min(one.low + low for one, low, _ in around), min(ceiling, most), heard)


def _with_draws(readings: Recent, sums: Recent) -> Iterator[tuple[Spread, float, float]]:
    """The latest first, each with the lowest and the highest sum from shortly before it to now."""
    earlier, low, high, reached = reversed(sums), math.inf, -math.inf, math.inf
    for reading in reversed(readings):
        since = min(reading.start - EARLIER_PAST_SECONDS, readings[-1].start - PAST_SECONDS)
        while reached > since and (slot := next(earlier, None)):
            reached, low, high = slot.start, min(low, slot.low), max(high, slot.high)
        yield reading, low, high
