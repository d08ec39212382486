"""Which values a user must reckon with: those that were asked for, and not replaced since."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

_T = TypeVar("_T")


@dataclass
class _Candidate(Generic[_T]):
    value: _T
    request: str | None = None
    answered: bool = True
    lasting: bool = False  # it may come back at any time
    replaced_at: float = math.inf
    revived: bool = False  # it was replaced, but the record of that may be lost


class Setting(Generic[_T]):
    """A total, a limit or a cost, followed through requests and their replies."""

    def __init__(self, value: _T, highest: float | None = None) -> None:
        self.highest = highest  # a request for more must be refused
        self._candidates = [_Candidate(value)]
        self._refused: dict[str | None, _T] = {}
        self._horizon = -math.inf
        self.needed_doubt = False  # a check has passed only by a value that was revived

    @property
    def possible(self) -> list[_T]:
        """What may be in force now."""
        return [
            candidate.value for candidate in self._candidates if candidate.replaced_at == math.inf
        ]

    @property
    def recent(self) -> list[_T]:
        """What a hand-over that is still under way may have been worked out for."""
        return [
            candidate.value
            for candidate in self._candidates
            if candidate.replaced_at > self._horizon
        ]

    @property
    def ever(self) -> list[_T]:
        return [candidate.value for candidate in self._candidates]

    def allows(self, test: Callable[[_T], bool], *, recent: bool = False) -> bool:
        """Whether any value that is possible, or recent, passes the test."""
        found = False
        for candidate in reversed(self._candidates):
            replaced_at = candidate.replaced_at
            stands = replaced_at > self._horizon if recent else replaced_at == math.inf
            if stands and test(candidate.value):
                if not candidate.revived:
                    return True
                found = True
        self.needed_doubt |= found
        return found

    def may_be(self, value: _T) -> bool:
        return self.allows(lambda candidate: candidate == value)

    def ask(self, value: _T, request: str | None) -> None:
        self._candidates.append(_Candidate(value, request, answered=False))

    def answer(self, request: str | None, ok: bool, now: float) -> None:
        """Requests with no id cannot be told apart, so they are taken to be answered in order.

        A retained one that was refused is answered anew by a part that has lost its memory.
        """
        if ok and request is not None and request in self._refused:
            self.ask(self._refused.pop(request), request)
        for place, candidate in enumerate(self._candidates):
            if candidate.request == request and not candidate.answered:
                candidate.answered = True
                if not ok:
                    self._refused[request] = self._candidates.pop(place).value
                    return
                candidate.replaced_at, candidate.revived = math.inf, False
                for earlier in self._candidates[:place]:
                    if not earlier.lasting:
                        earlier.replaced_at = min(earlier.replaced_at, now)
                return

    def overrule(self, value: _T, now: float) -> None:
        """An edited file replaces all but the requests that are still on their way."""
        self.announce(value)(now)

    def announce(self, value: _T) -> Callable[[float], None]:
        """As `overrule`, but the old values stand too, until the result is called with the time."""
        old = [candidate for candidate in self._candidates if candidate.answered]
        self._candidates.append(_Candidate(value))

        def replace(now: float) -> None:
            for candidate in old:
                candidate.replaced_at = min(candidate.replaced_at, now)

        return replace

    def allow(self, value: _T) -> None:
        """A value that no reply will confirm, and that no request rules out."""
        self._candidates.append(_Candidate(value, lasting=True))

    def doubt(self) -> None:
        """Every record of the changes was destroyed, so any of them may come back."""
        for candidate in self._candidates:
            candidate.revived |= candidate.replaced_at < math.inf
            candidate.replaced_at = math.inf

    def settle(self, before: float) -> None:
        """No hand-over is under way for a value that was replaced before this time."""
        self._horizon = max(self._horizon, before)
