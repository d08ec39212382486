"""Find the rows that sum up or average other rows, and would pass for agents.

Numbers alone prove little: 100, 200 and 300 are as likely three agents. So the name, the place and
the other columns are weighed too. No row is left out without a warning.
"""

import math
import re
from collections.abc import Iterator
from decimal import Decimal
from statistics import fmean, median
from typing import Literal

from apportion.files.readers.limits import ReadError
from apportion.files.readers.source import Source
from apportion.files.readers.tables.cells import Cells
from apportion.files.readers.tables.mapping import MONEY
from apportion.files.readers.tables.records import SUMMARY, AgentRow
from apportion.files.readers.tables.switches import read_service
from apportion.model.wording import quote

_Verdict = Literal["agent", "unlikely", "doubtful", "summary"]

_STATISTIC = re.compile(r"min(imum)?|max(imum)?|st(d|andard)?\.? ?(dev\w*)?|count|range", re.I)
_COUNTER = re.compile(r"\d+|\b[^\W\d]\b|\b[IVX]+\b")
_NAMED = (
    "names sums or averages, but the numbers are not those of the other rows; remove the row, or "
    "rename it if it is an agent"
)
_UNNAMED = (
    "its numbers are the sums or averages of the other rows; remove it if that is what it holds, "
    "or move it to second place if it is an agent"
)
_LAST_ROWS = 3  # room for sums, averages and one more
_NO_COINCIDENCE = 3  # rows, which a named row matches in every column


class _Run:
    """Rows that a later one may sum up. Some sheets count only those in service."""

    def __init__(self) -> None:
        self.rows: list[AgentRow] = []
        self.sum = self.sum_in_service = self.largest = 0.0
        self.in_service = 0

    def add(self, record: AgentRow, size: float, is_off: bool) -> None:
        self.rows.append(record)
        self.sum += max(size, 0)
        self.largest = max(self.largest, size)
        if not is_off:
            self.sum_in_service += max(size, 0)
            self.in_service += 1

    def sums_to(self, size: float) -> bool:
        off_by = min(abs(self.sum - size), abs(self.sum_in_service - size))
        return off_by < size / 1000

    def averages_to(self, size: float) -> bool:
        parts = ((self.sum, len(self.rows)), (self.sum_in_service, self.in_service))
        return any(count > 1 and _rounds_to(s / count, size) for s, count in parts)


def without_summaries(records: list[AgentRow], cells: Cells, source: Source) -> list[AgentRow]:
    skipped = set()
    for record, verdict in _Judge(records, cells).verdicts():
        if verdict == "summary":
            skipped.add(record.number)
            way = "rename it" if record.label else "move it to second place"
            source.warn(
                f"row {record.number} is skipped: it holds sums or averages"
                + (f"; if {quote(record.name)} is an agent, {way}" if record.name else "")
            )
        elif verdict == "unlikely":
            source.warn(f"row {record.number} is read as an agent, not as sums")
        else:
            cause = f"{quote(record.label)} {_NAMED}" if record.label else _UNNAMED
            raise ReadError(cause, cell=f"row {record.number}")
    if len(skipped) == len(records):
        raise ReadError("has no agents below its header")
    return [record for record in records if record.number not in skipped]


def _rounds_to(exact: float, shown: float) -> bool:
    if not math.isfinite(shown):
        return False
    last_digit = 10.0 ** min(int(Decimal(f"{shown:.12g}").as_tuple().exponent), 0)
    return math.isclose(exact, shown, rel_tol=1e-3, abs_tol=min(last_digit / 2, abs(exact) / 20))


class _Judge:
    def __init__(self, records: list[AgentRow], cells: Cells) -> None:
        self._records, self._cells, columns = records, cells, cells.columns
        self._size = "rating" if "rating" in columns.index else "max"
        self._others = [f for f in ("min", *MONEY) if f in columns.index]
        self._has_names = "id" in columns.index
        self._is_denial = "status" in columns.index and columns.header("status").is_denial

    def verdicts(self) -> Iterator[tuple[AgentRow, _Verdict]]:
        """For the rows that are not plainly agents."""
        sizes = [self._cells.maybe(record, self._size) or 0.0 for record in self._records]
        section, whole = _Run(), _Run()
        verdict: _Verdict = "agent"
        for position, (record, size) in enumerate(zip(self._records, sizes, strict=True)):
            if position == 0:
                below = _Run()
                for later, its in zip(self._records[1:], sizes[1:], strict=True):
                    if not later.label:
                        below.add(later, its, self._is_off(later))
                verdict = self._judge(record, size, [below], at_edge=True)
            elif verdict != "summary" or not _STATISTIC.fullmatch(record.name):
                to_come = len(sizes) - position - 1
                at_edge = to_come < _LAST_ROWS and (
                    verdict == "summary"
                    or all(later.label for later in self._records[position + 1 :])
                    or whole.averages_to(sizes[-1])
                )
                verdict = self._judge(record, size, [section, whole], at_edge=at_edge)
            if verdict != "agent":
                yield record, verdict
            if verdict == "summary":
                section = _Run()
            else:
                for run in (section, whole):
                    run.add(record, size, self._is_off(record))

    def _is_off(self, record: AgentRow) -> bool:
        cell = record.cells.get("status")
        return cell is not None and read_service(cell, self._is_denial) is False

    def _judge(self, record: AgentRow, size: float, runs: list[_Run], at_edge: bool) -> _Verdict:
        if record.label:
            return self._judge_labelled(record, size, runs)
        for run in runs:
            is_sum = run.sums_to(size)
            if len(run.rows) > 1 and (is_sum or (at_edge and run.averages_to(size))):
                verdict = self._judge_numbers(record, run, is_sum=is_sum, at_edge=at_edge)
                if verdict != "agent":
                    return verdict
        return "agent"

    def _judge_labelled(self, record: AgentRow, size: float, runs: list[_Run]) -> _Verdict:
        if self._is_costless(record) or record.is_blank(self._size):
            return "summary"
        whole = runs[-1]
        if whole.rows and _is_in_series(record, whole.rows[-1]):
            return "agent"
        word = SUMMARY.search(record.label)
        is_mean = bool(word and word["mean"])
        is_bare = bool(word and word[0] == record.label.rstrip(":. "))
        for run in runs:
            if run.sums_to(size) or (is_mean and run.averages_to(size)):
                # A word within a longer name, and a size that fits a few rows, can be chance.
                is_sure = is_bare or len(run.rows) >= _NO_COINCIDENCE
                if is_sure or all(self._fits(record, run, f) is not False for f in self._others):
                    return "summary"
                return "doubtful"
        if not (is_bare and whole.rows):
            return "unlikely"
        if is_mean and _rounds_to(median(self._column(whole, self._size)), size):
            return "summary"
        return "doubtful" if is_mean or size > whole.largest else "unlikely"

    def _judge_numbers(self, record: AgentRow, run: _Run, is_sum: bool, at_edge: bool) -> _Verdict:
        """The size fits, and no word says that the row is no agent."""
        if record.says_fair or self._is_off(record):
            return "agent"
        if self._is_costless(record):
            return "summary" if is_sum else "agent"
        is_peer = self._has_names and _is_in_series(record, run.rows[-1])
        if is_peer and not is_sum:
            return "agent"
        is_unnamed = self._has_names and not record.name and not is_peer
        is_long = len(run.rows) >= _NO_COINCIDENCE
        fits = [self._fits(record, run, field) for field in self._others]
        if False in fits or not (any(fits) or is_unnamed):
            return "unlikely" if is_sum and at_edge and not is_peer else "agent"
        if is_peer or not (self._has_names or (is_long and is_sum)):
            return "unlikely" if is_sum and at_edge and is_long else "agent"
        if is_unnamed or (is_sum and is_long and at_edge):
            return "summary"
        return "doubtful" if at_edge or is_long else "unlikely"

    def _fits(self, record: AgentRow, run: _Run, field: str) -> bool | None:
        """Whether the cell sums up its column. None where it tells nothing, as among equals."""
        shown, values = self._cells.maybe(record, field), self._column(run, field)
        if shown is None or set(values) == {shown}:
            return None
        sizes = self._column(run, self._size)
        weighted = sum(map(math.prod, zip(values, sizes, strict=True))) / (sum(sizes) or 1)
        return any(_rounds_to(exact, shown) for exact in (sum(values), fmean(values), weighted))

    def _column(self, run: _Run, field: str) -> list[float]:
        numbers = (self._cells.maybe(record, field) or 0.0 for record in run.rows)
        return [number if abs(number) < 1e100 else 0.0 for number in numbers]

    def _is_costless(self, record: AgentRow) -> bool:
        return all(map(record.is_blank, MONEY)) and not record.says_fair


def _is_in_series(record: AgentRow, other: AgentRow) -> bool:
    """Such as G3 after G2, or C after B."""
    is_alike = _COUNTER.sub("0", record.name) == _COUNTER.sub("0", other.name)
    return is_alike and (record.label == "" or other.label != "")
