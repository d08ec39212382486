"""Faults that only show in a whole document, and the words that all messages about input share."""

from collections.abc import Iterable
from difflib import get_close_matches

Place = tuple[str | int, ...]
"""The keys and list positions that lead to a value."""

_MAX_QUOTED_CHARS = 60


class PlacedError(ValueError):
    """Raised by a model's validator, to blame a place inside the model and not all of it."""

    def __init__(self, place: Place, cause: str) -> None:
        super().__init__(cause)
        self.place = place


def quote(text: str) -> str:
    """The user's text, short and free of control characters."""
    return repr(text if len(text) <= _MAX_QUOTED_CHARS else text[:_MAX_QUOTED_CHARS] + "...")


def closest(word: str, known: Iterable[str]) -> str | None:
    """The known word that was probably meant, whatever the case."""
    folded = {name.casefold(): name for name in known}
    matches = get_close_matches(word.casefold(), folded, n=1, cutoff=0.6)
    return folded[matches[0]] if matches else None


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A clause to append to a message; empty if nothing is close."""
    match = closest(word, known)
    return "" if match is None else f"; did you mean {quote(match)}?"
