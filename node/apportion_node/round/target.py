"""Where one round wants the device. With kinds, all that is said here holds for each."""

import math

from apportion.model.shares import Share, Shares, amount_of, lower, within
from apportion.model.steps import Steps
from apportion.optimum.messages import Waits
from apportion_node.setpoint import Cause, Output, Setpoint


class Target:
    """A pinned device counts at its pin whatever it is told, so only a share above that is given.

    In a round that `only_lowers`, none is.
    """

    def __init__(self, output: Output, steps: Steps, *, only_lowers: bool) -> None:
        self.share: Share = 0.0
        self.only_lowers = only_lowers
        self._output = output
        self._trimmed: Share = math.inf
        self._pinned: Share = -math.inf
        if (pin := output.pin) is not None:
            self._pinned = pin.share if isinstance(pin.share, Shares) else steps.up(pin.share)

    @property
    def final(self) -> Share:
        return lower(self.share, self._trimmed)

    @property
    def gives(self) -> bool:
        """Whether the verdict moves the device to the final share."""
        return not (self.only_lowers or within(self.final, self._pinned))

    @property
    def outgrows_pin(self) -> bool:
        """Whether it is above the pin, in every kind of which the pin has any."""
        final, pinned = self.final, self._pinned
        kinds = pinned.items() if isinstance(pinned, Shares) else ()
        return self.gives and all(amount_of(final, k) > held or not held for k, held in kinds)

    @property
    def is_aimed_at(self) -> bool:
        return not self.gives or self._output.goal == self.final

    def set(self, share: Share) -> None:
        """A trim before this was by rougher tables. The root trims again if it must."""
        self.share, self._trimmed = share, math.inf

    def trim(self, share: Share) -> None:
        self._trimmed = share
        self._output.lower_to(Setpoint(share, Cause.CUT))

    def lower(self) -> Waits[None]:
        self._output.lower_to(Setpoint(self.share, Cause.ROUND))
        while not self._output.is_within(self.share):
            yield

    def rise(self) -> None:
        if self.gives:
            self._output.raise_to(Setpoint(self.final, Cause.ROUND))
