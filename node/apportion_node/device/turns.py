"""An agent's clocks: how long it has run or rested, and how much it has had.

They live in the process alone. After a restart no least time is running, an agent that still holds
a share has had its turn, and its account is a newcomer's.
"""

import math
from collections.abc import Callable

from apportion.model.costs import Fair
from apportion.model.shares import used
from apportion.optimum.fair.lots import NO_TURN, Notice, Turn
from apportion_node.device.actuator import Actuator
from apportion_node.device.parameters import Parameters
from apportion_node.envelope import Envelope
from apportion_node.setpoint import Cause


class Turns:
    def __init__(
        self, parameters: Parameters, actuator: Actuator, unix_time: Callable[[float], float]
    ) -> None:
        self.news = 0  # counts the times that a round has come to rest on clocks that are past
        self.by_tables = False  # then no root keeps the time for us
        self._parameters, self._actuator, self._unix_time = parameters, actuator, unix_time
        self._now = self._rate = self._used = 0.0
        self._started = self._stopped = -math.inf
        self._running = self._ran = False  # `_ran` once the device has been told
        self._offset: float | None = None
        self._offered: tuple[bool, bool] | None = None  # whether it rested, and whether it stayed
        self.deadline = math.inf

    @property
    def resting(self) -> bool:
        return self._now < self._rest_end

    def watch(self, now: float, *, unwanted: bool) -> None:
        """The next car owes nothing to the last one's clocks."""
        agent, actuator = self._parameters.agent, self._actuator
        self._used += self._rate * (now - self._now)
        self._now, self._rate, self.deadline = now, 0.0, math.inf
        share = used(actuator.goal or 0.0) if agent and agent.can_stop else 0.0
        if share > 0 and not self._running:
            self._started = now if actuator.cause is Cause.ROUND else -math.inf
            self._stopped = -math.inf
        elif share <= 0 and self._ran:
            self._stopped = now
        self._running = share > 0
        self._ran = self._running and (self._ran or used(actuator.given) > 0)
        if agent is None or not agent.can_stop:
            return
        if unwanted:
            self._stopped, self._ran = -math.inf, False
        if unwanted or agent.is_kept_off:
            self._offset = None
        if agent.rotate and isinstance(agent.cost, Fair):
            self._rate = share * len(agent.phases or [None]) / agent.cost.weight
        if self._offered is not None:
            rested, stayed = self._offered
            in_tables = self.by_tables and self._running
            if (rested and not self.resting) or (in_tables and stayed != (now < self._stay_end)):
                self._outdate()
            elif rested or (in_tables and stayed):
                self.deadline = self._rest_end if rested else self._stay_end

    def narrow(self, own: Envelope) -> Envelope:
        agent, now = self._parameters.agent, self._now
        resting = own.can_stop and self.resting
        self._offered = resting, now < self._stay_end
        if resting:
            until = self._unix_time(self._rest_end)
            return own.narrowed(0.0, 0.0, "min_off", can_stop=False, until=until)
        if agent is None or not own.can_stop:
            return own
        rotate, turn = agent.rotate or 0.0, NO_TURN
        if agent.min_on or agent.min_off or rotate:
            left = max(self._started + rotate - now, 0.0) if self._running else 0.0
            stay = max(self._stay_end - now, 0.0)
            turn = Turn(agent.min_on, agent.min_off, rotate, stay, left, self._used, self._offset)
        return own._replace(turn=turn, time=self._unix_time(now))

    def take(self, share: float, notice: Notice | None) -> None:
        """A round may give a share to an agent that a cut has stopped meanwhile."""
        if notice is not None and notice.offset is not None:
            self._offset = notice.offset
        if share > 0 and self.resting:
            self._outdate()

    def _outdate(self) -> None:
        self.news, self._offered, self.deadline = self.news + 1, None, self._now

    @property
    def _rest_end(self) -> float:
        agent = self._parameters.agent
        return self._stopped + (agent.min_off if agent else 0.0)

    @property
    def _stay_end(self) -> float:
        agent = self._parameters.agent
        return self._started + agent.min_on if agent and self._running else -math.inf
