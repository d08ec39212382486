"""Virtual time, and a way to hold things up in it."""

import heapq
import itertools
from collections.abc import Callable

Action = Callable[[], object]


class Clock:
    def __init__(self) -> None:
        self.now = 0.0
        self._queue: list[tuple[float, int, Action]] = []
        self._order = itertools.count()

    def at(self, time: float, action: Action) -> None:
        heapq.heappush(self._queue, (max(time, self.now), next(self._order), action))

    def after(self, seconds: float, action: Action) -> None:
        self.at(self.now + seconds, action)

    def run(self, seconds: float, until: Callable[[], object] = lambda: False) -> bool:
        """Run for so long, or until the condition holds. Returns whether it does."""
        end = self.now + seconds
        while not until():
            if not self._queue or self._queue[0][0] > end:
                self.now = end
                return False
            self.now, _, action = heapq.heappop(self._queue)
            action()
        return True


class Gate:
    """While shut, holds up whatever should pass, and keeps its order."""

    def __init__(self) -> None:
        self.shut = False
        self._held: list[Action] = []

    def let(self, action: Action) -> None:
        if self.shut:
            self._held.append(action)
        else:
            action()

    def open(self) -> None:
        self.shut = False
        held, self._held = self._held, []
        for action in held:
            self.let(action)
