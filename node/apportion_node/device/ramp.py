"""How fast an agent's commands may rise."""

from typing import NamedTuple

from apportion.model.steps import Steps


class Climb(NamedTuple):
    """`rate` is per second. No command lies below the `least` with which the device runs.

    None lies between `gap` and 0.
    """

    rate: float
    least: float
    steps: Steps
    gap: float = 0.0

    @property
    def pause(self) -> float:
        """Between two rises: a second, or as long as one step of the resolution takes."""
        return max(1.0, (self.steps.size or 0.0) / self.rate)

    def after(self, share: float) -> float:
        """The highest command that may follow this one."""
        most = max(self.steps.down(share + max(self.rate, self.steps.size or 0.0)), self.least)
        if self.gap < most < 0:
            return self.gap if share < self.gap else 0.0
        return most
