"""XLSX workbooks, by the values that the spreadsheet last computed."""

import datetime
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from itertools import dropwhile, repeat
from typing import Any

import openpyxl
from openpyxl.worksheet.cell_range import CellRange

from apportion.files.readers.limits import MAX_VALUES, TOO_MANY_CELLS, ReadError
from apportion.files.readers.source import Source
from apportion.files.readers.tables.archive import Survey, check_agents
from apportion.files.readers.tables.grid import Cell, Grid, Merged, Percentage, Row, Unusable
from apportion.files.readers.tables.headers import find_header
from apportion.files.readers.tables.scales import shifted
from apportion.model.wording import did_you_mean, quote, some

_NOT_COMPUTED = Unusable(
    "is a formula whose value was never computed; open the workbook in a spreadsheet and save it"
)
_LITERAL = re.compile(r'"[^"]*"|\\.')
_SPACER = re.compile(r"[_*].")


def read_workbook(content: bytes, source: Source) -> Grid:
    with _library_errors():
        book = _Book(content)
        name, header = _choose_sheet(book, source)
    check_agents(book.survey.filled_rows.get(book.sheets[name]._worksheet_path, 0))
    if len(book.sheets) > 1:
        source.note(f"sheet {quote(name)}")
    if book.survey.has_hidden_rows:
        source.warn("the workbook has hidden rows, which are read like any other")
    rows = dropwhile(lambda row: row.number <= header.number, book.rows(name))
    return Grid(header, rows, None, name, book.sheets)


@contextmanager
def _library_errors() -> Iterator[None]:
    """openpyxl has no error of its own for a damaged file: nearly any kind can come out."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except ReadError:
        raise
    except Exception as error:
        cause = quote(str(error).partition("\n")[0] or type(error).__name__)
        raise ReadError(f"is damaged, or no XLSX workbook: {cause}") from None


class _Book:
    def __init__(self, content: bytes) -> None:
        self.survey = Survey(content)
        self.sheets = _sheets(content, values=True)
        self._formulas = _sheets(content, values=False) if self.survey.has_formulas else None

    def rows(self, name: str) -> Iterator[Row]:
        """The rows that are not empty."""
        rows = self._filled_rows(name)
        while True:
            with _library_errors():  # around each step, as the caller runs in between
                row = next(rows, None)
            if row is None:
                return
            yield row

    def _filled_rows(self, name: str) -> Iterator[Row]:
        sheet, count = self.sheets[name], 0
        formulas = self._formulas[name].iter_rows() if self._formulas else repeat(())
        merges = list(map(CellRange, self.survey.merges.get(sheet._worksheet_path, ())))
        merges.sort(key=lambda merge: -merge.min_row)
        begun: list[tuple[CellRange, Cell]] = []
        for number, (cells, written) in enumerate(zip(sheet.rows, formulas, strict=False), 1):
            row = [_convert(cell) for cell in cells]
            for k, cell in enumerate(written):
                if cell.data_type == "f" and self._is_placeholder(cells[k]):
                    row[k] = _NOT_COMPUTED
            while merges and merges[-1].min_row <= number:
                if (merge := merges.pop()).min_col <= len(row) and row[merge.min_col - 1] != "":
                    begun.append((merge, row[merge.min_col - 1]))
            begun = [(merge, shown) for merge, shown in begun if number <= merge.max_row]
            count += len(row) + sum(merge.max_col for merge, _ in begun)
            if count > MAX_VALUES:
                raise ReadError(TOO_MANY_CELLS)
            for merge, shown in begun:
                _cover(row, number, merge, shown)
            if row.count("") < len(row):
                yield Row(number, row)

    def _is_placeholder(self, cell: Any) -> bool:
        """Programs that write formulas store no value, or a 0 and a request to calculate."""
        if cell.value is None:
            return bool(cell.data_type != "str")  # a formula may come out as empty text
        return cell.value == 0 and self.survey.awaits_calculation


def _cover(row: list[Cell], number: int, merge: CellRange, shown: Cell) -> None:
    row += [""] * (merge.max_col - len(row))
    for k in range(merge.min_col - (number > merge.min_row), merge.max_col):
        row[k] = cell = Merged()
        cell.shown = shown
        cell.line = "row" if number == merge.min_row else "column" if k < merge.min_col else ""


def _sheets(content: bytes, *, values: bool) -> dict[str, Any]:
    book: Any = openpyxl.load_workbook(
        BytesIO(content), read_only=True, data_only=values, keep_links=False
    )
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs record a wrong size, which would cut rows off
    return {sheet.title: sheet for sheet in book.worksheets}


def _convert(cell: Any) -> Cell:
    value = cell.value
    if value is None:
        return ""
    if cell.data_type == "e":
        return Unusable(f"holds the error {quote(str(value))}")
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        # Text keeps every digit of a long serial number, and turns a huge one into infinity.
        if isinstance(value, int) and abs(value) > 2**53:
            return str(value)
        return _as_shown(float(value), cell.number_format) if cell.has_style else float(value)
    text = str(value).removesuffix(" 00:00:00")
    kind = "date" if isinstance(value, datetime.date) else "time"
    return Unusable(f"is the {kind} {text}; format the cell as a number and type it again", text)


def _as_shown(number: float, pattern: str) -> float:
    """A format's % shows 0.4 as 40%. In quotes it is only a label, and shows 40 as 40%."""
    if "%" not in pattern or "%" not in (pattern := _SPACER.sub("", pattern)):
        return number
    return Percentage(number if "%" in _LITERAL.sub("", pattern) else shifted(number, -2))


def _choose_sheet(book: _Book, source: Source) -> tuple[str, Row]:
    names = [name for name, sheet in book.sheets.items() if sheet.sheet_state == "visible"]
    if source.sheet:
        names = [name for name in book.sheets if name.casefold() == source.sheet.casefold()]
        if not names:
            hint = did_you_mean(source.sheet, book.sheets)
            hint = hint or f"; it has {some(list(map(quote, book.sheets)))}"
            raise ReadError(f"has no sheet {quote(source.sheet)}{hint}")
    found = {name: find_header(book.rows(name), source) for name in names}
    filled = {name: header for name, (_, header) in found.items() if header}
    tables = {name: header for name, header in filled.items() if found[name][0] > 1} or filled
    if not tables:
        raise ReadError("is empty; expected a header such as id, min, max, c2, c1, c0")
    if len(tables) > 1:
        raise ReadError(
            f"the sheets {some(list(map(quote, tables)))} could each hold the agents; "
            "choose one with --sheet NAME"
        )
    return next(iter(tables.items()))
