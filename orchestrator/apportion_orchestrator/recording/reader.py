"""Reads a recording, line by line and in bounded memory, into what `plot` draws."""

import codecs
import io
import math
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError
from pydantic_core import from_json

from apportion.files.readers.limits import ReadError
from apportion.model.constraints import phase_row
from apportion.model.errors import InputError
from apportion.model.groups import MAX_GROUPS
from apportion.model.result import Limit, spare_of
from apportion.protocol.wire.codec import MAX_MEMBERS
from apportion_orchestrator.client.curves import Curves
from apportion_orchestrator.recording import lines as r

MAX_LINE_CHARS = 2**27
MAX_MOMENTS = 4000  # more than a plot has pixels; beyond it, moments close in time are merged
MAX_FORMER = 100  # agents that have come and gone, beyond the most that were there at once

_KINDS: dict[str, type[r.RecordingLine]] = {
    "header": r.HeaderLine,
    "state": r.StateLine,
    "event": r.EventLine,
    "stale": r.StaleLine,
    "alive": r.AliveLine,
    "negotiation": r.NegotiationLine,
}


class Moment(NamedTuple):
    """Holds until the next. `shares` go by the places in `Recording.names`; NaN is unknown.

    `groups` has the sum and then the max of each of `Recording.groups`. `total` is also NaN where
    there is none.
    """

    time: float
    total: float
    allocated: float
    shares: "array[float]"
    groups: Sequence[float] = ()


@dataclass
class Recording:
    """`limits` are those that bind in `curves`. `unfinished` numbers a half-written last line.

    `pruned` says that agents which left long before the end are not among the `names`. `aside`
    has a word for each that is no member at the end, and yet not lost. `groups` places every row,
    by the name that views give it, and `kinds` names those that are totals of kinds.
    """

    cluster: str = ""
    unit: str | None = None
    names: dict[str, int] = field(default_factory=dict)
    groups: dict[str, int] = field(default_factory=dict)
    moments: list[Moment] = field(default_factory=list)
    end: float = 0.0
    losses: list[float] = field(default_factory=list)
    joins: list[float] = field(default_factory=list)
    takeovers: list[float] = field(default_factory=list)
    curves: Curves | None = None
    limits: dict[str, Limit | None] = field(default_factory=dict)
    unfinished: int | None = None
    pruned: bool = False
    aside: dict[str, str] = field(default_factory=dict)
    kinds: set[str] = field(default_factory=set)


def read_recording(path: Path) -> Recording:
    """Raises InputError, with the line and the cause, for a file that cannot be used."""
    reader = _Reader()
    try:
        for number, text in enumerate(_lines(path), 1):
            reader.take(number, text)
        if not reader.recording.cluster:
            raise ReadError("is empty")
        if not reader.recording.names:
            raise ReadError("holds no shares: the recorder never saw a running cluster")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {r.cause_of(error)}") from None
    except UnicodeError:
        raise InputError(f"{path}: is not UTF-8 text, so it is no recording, or damaged") from None
    except ReadError as error:
        place = f"{path}, line {error.line}" if error.line else path
        raise InputError(f"{place}: {error}") from None
    return reader.recording


def _lines(path: Path) -> Iterator[str]:
    too_large = ReadError(
        f"is larger than the limit of {r.MAX_BYTES / 2**20:g} MiB; "
        "plot its first line and a part of the others"
    )
    with path.open("rb") as file:
        if path.stat().st_size > r.MAX_BYTES:
            raise too_large
        wide = file.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)  # PowerShell's `>`
        size = 0
        with io.TextIOWrapper(file, "utf-16" if wide else "utf-8") as text:
            while line := text.readline(MAX_LINE_CHARS + 1):
                size += len(line)
                if size > r.MAX_BYTES:  # a pipe has no size to ask for
                    raise too_large
                if len(line) > MAX_LINE_CHARS:
                    raise ReadError(f"has a line of over {MAX_LINE_CHARS:,} characters")
                yield line


class _Reader:
    def __init__(self) -> None:
        self.recording = Recording()
        self._settled: r.StateLine | None = None
        self._last_named: dict[str, float] = {}
        self._most_at_once = 0

    def take(self, number: int, text: str) -> None:
        content = text.strip("\ufeff\x1a \t\n")
        if not content:
            return
        try:
            document = from_json(content)
        except ValueError:
            document = None
        kind = document.get("type") if isinstance(document, dict) else None
        if kind == "header" or not self.recording.cluster:
            _check_header(document, number)
        if document is None and not text.endswith("\n"):
            self.recording.unfinished = number
        elif not isinstance(kind, str):
            raise ReadError("is damaged: it is not a JSON object with a `type`", number)
        elif kind in _KINDS:
            line = _validated(_KINDS[kind], document, number)
            if line.time < self.recording.end:
                raise ReadError("is damaged: its time is before that of the line above", number)
            self._apply(line)
            self.recording.end = line.time

    def _apply(self, line: r.RecordingLine) -> None:
        recording = self.recording
        match line:
            case r.HeaderLine():  # after the first, the start of a recording that was appended
                recording.cluster = line.cluster
                self._gap(recording.end)
            case r.StaleLine():
                self._gap(line.time)
            case r.StateLine():
                self._state(line)
            case r.EventLine(kind="loss" | "join" | "takeover") if len(recording.moments) > 1:
                marks = {"loss": recording.losses, "join": recording.joins}
                times = marks.get(line.kind, recording.takeovers)
                times.append(line.time)
                if len(times) > MAX_MOMENTS:
                    del times[1::2]
            case r.NegotiationLine():
                recording.curves = Curves(
                    **{k: v for k, v in line if k not in r.RecordingLine.model_fields}
                )
                state = self._settled
                agents = state.agents if state and state.revision == line.revision else {}
                recording.limits = {name: agent.limit for name, agent in agents.items()}

    def _state(self, line: r.StateLine) -> None:
        names = self.recording.names
        for name in line.agents:
            names.setdefault(name, len(names))
        aside = dict.fromkeys(line.silent, "silent")
        self.recording.aside = aside = aside | dict.fromkeys(line.unreachable, "unreachable")
        present = {name for name in (*line.agents, *line.missing, *aside) if name in names}
        self._last_named |= dict.fromkeys(present, line.time)
        self._most_at_once = max(self._most_at_once, len(present))
        if len(names) > self._most_at_once + MAX_FORMER:
            names = self._prune(present)
        if len(names) > MAX_MEMBERS:
            raise ReadError(f"names more than the limit of {MAX_MEMBERS:,} agents")
        shares = array("d", [math.nan]) * len(names)
        for name, agent in line.agents.items():
            shares[names[name]] = agent.share
        self.recording.unit = line.unit
        if line.state in ("settled", "short"):
            self._settled = line
        total = math.nan if line.total is None else line.total
        self._add(Moment(line.time, total, line.allocated, shares, self._groups(line)))

    def _groups(self, line: r.StateLine) -> Sequence[float]:
        places = self.recording.groups
        sums = {f"total {kind}": (line.placed.get(kind, 0.0), n) for kind, n in line.totals.items()}
        self.recording.kinds.update(sums)
        for name, group in line.groups.items():
            rows = {phase_row(name, on): row for on, row in group.phases.items()} or {name: group}
            sums |= {each: (row.allocated, row.max) for each, row in rows.items()}
        sums |= {f"limit {name}": (row.allocated, row.max) for name, row in line.limits.items()}
        for name in sums:
            places.setdefault(name, len(places))
        if len(places) > MAX_GROUPS:
            raise ReadError(f"names more than the limit of {MAX_GROUPS:,} groups")
        values = array("d", [math.nan]) * (2 * len(places))
        for name, pair in sums.items():
            values[2 * places[name]], values[2 * places[name] + 1] = pair
        return values

    def _prune(self, present: set[str]) -> dict[str, int]:
        """Drop those that left first, so that a stream of guests takes no more room than a few."""
        recording = self.recording
        former = sorted(recording.names.keys() - present, key=lambda n: (self._last_named[n], n))
        dropped = former[: len(recording.names) - self._most_at_once - MAX_FORMER // 2]
        places = sorted((recording.names.pop(name) for name in dropped), reverse=True)
        for moment in recording.moments:
            for place in places:
                del moment.shares[place : place + 1]
        recording.names = {name: place for place, name in enumerate(recording.names)}
        self._last_named = {name: self._last_named[name] for name in recording.names}
        recording.pruned = True
        return recording.names

    def _gap(self, time: float) -> None:
        if self.recording.moments:
            self._add(Moment(time, math.nan, math.nan, array("d")))

    def _add(self, moment: Moment) -> None:
        moments = self.recording.moments
        moments.append(moment)
        if len(moments) > MAX_MOMENTS:
            # Powers of two nest, so that thinning again does not wear the early part away.
            start = moments[0].time
            span = max(moment.time - start, 1.0)
            stretch = 2 ** math.ceil(math.log2(2 * span / MAX_MOMENTS))
            while len(moments) > 0.75 * MAX_MOMENTS:
                moments[1:] = _thinned(moments[1:], start, stretch)
                stretch *= 2


def _thinned(moments: list[Moment], start: float, stretch: float) -> list[Moment]:
    stretches = groupby(moments, lambda each: (each.time - start) // stretch)
    return [kept for _, some in stretches for kept in _telling(list(some))]


def _telling(moments: list[Moment]) -> list[Moment]:
    """What a short stretch must keep: the last, which holds afterwards, a gap, and the worst."""
    kept = {len(moments) - 1}
    for measure in (_unknown, _over_the_total, _over_a_max):
        worst, place = max((measure(moment), place) for place, moment in enumerate(moments))
        if worst > 0:
            kept.add(place)
    return [moments[place] for place in sorted(kept)]


def _unknown(moment: Moment) -> float:
    return math.isnan(moment.allocated)


def _over_the_total(moment: Moment) -> float:
    return spare_of(moment.allocated, moment.total)


def _over_a_max(moment: Moment) -> float:
    return max(map(spare_of, moment.groups[::2], moment.groups[1::2]), default=0.0)


def _check_header(document: object, number: int) -> None:
    if not isinstance(document, dict) or document.get("format") != r.FORMAT:
        raise ReadError("is not the start of a recording; `apportion watch` makes one", number)
    version = document.get("version")
    if type(version) is not int or version < 1 or document.get("type") != "header":
        raise ReadError("is damaged: it is not a header with a version", number)
    if version > r.VERSION:
        raise ReadError(
            f"is a recording of version {version}, and this release reads up to version "
            f"{r.VERSION}; upgrade Apportion"
        )


def _validated(
    kind: type[r.RecordingLine], document: dict[str, Any], number: int
) -> r.RecordingLine:
    try:
        return kind.model_validate(document, strict=True)
    except ValidationError as error:
        first = error.errors(include_url=False, include_input=False)[0]
        cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}".removeprefix(": ")
        cause = cause.replace("Value error, ", "")[:200]
        raise ReadError(f"is damaged: {ascii(cause)[1:-1]}", number) from None
