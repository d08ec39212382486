"""CSV and its relatives. The delimiter is the one under which a header appears."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from apportion.files.readers import limits
from apportion.files.readers.limits import ReadError
from apportion.files.readers.source import Source
from apportion.files.readers.tables.grid import Cell, Grid, Row
from apportion.files.readers.tables.headers import find_header

_DELIMITERS = ",;\t| "
_HEAD_CHARS = 2**17
_SEP_LINE = re.compile(r'"?sep=([^\w\n"])"?[,;\t ]*$', re.IGNORECASE | re.MULTILINE)
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_INVISIBLE = "\u200b\u200e\u200f\ufeff"


def looks_like_table(text: str, source: Source) -> bool:
    return _detect(text, source)[0] > 1


def read_delimited(text: str, source: Source) -> Grid:
    source.refuse_options("sheet", because="only a workbook has sheets")
    if (nul := text.find("\0")) >= 0:
        raise ReadError("is not text: it holds a zero byte", text.count("\n", 0, nul) + 1)
    if text.count("\n") > limits.MAX_ROWS:
        raise ReadError(limits.TOO_MANY_ROWS)
    _, delimiter, header = _detect(text, source)
    if header is None:
        raise ReadError("is empty; expected a header such as id,min,max,c2,c1,c0")
    if text.count(delimiter) > limits.MAX_VALUES:
        raise ReadError(limits.TOO_MANY_CELLS)
    # Strictly, or a stray quote would swallow the rows after it.
    rows = _rows(text, delimiter, skip=header.number - 1, strict=True)
    return Grid(next(rows, header), rows, delimiter)


def _detect(text: str, source: Source) -> tuple[int, str, Row | None]:
    """How many known headers the best delimiter shows, that delimiter, and the header."""
    declared = _SEP_LINE.match(text)
    best: tuple[int, str, Row | None] = (0, ",", None)
    best_rank = (-1, 0)
    for delimiter in declared[1] if declared else _DELIMITERS:
        with suppress(ReadError):
            rows = _rows(text[:_HEAD_CHARS], delimiter, skip=1 if declared else 0, strict=False)
            score, header = find_header(rows, source)
            # Spaces also split the words of a title, so they must earn their place by the score.
            rank = (score, len(header.cells) if header and delimiter != " " else 0)
            if delimiter == " " and best_rank[1] > 1 and best_rank[0] > 0:
                continue
            if rank > best_rank:
                best, best_rank = (score, delimiter, header), rank
    return best


def _rows(text: str, delimiter: str, *, skip: int, strict: bool) -> Iterator[Row]:
    lines: Iterator[str] = (line[0] for line in islice(_LINE.finditer(text), skip, None))
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    elif '" ' in text:
        padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)')
        lines = (padding.sub('"', line) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = skip + 1
    try:
        for cells in reader:
            if any(cells) and any(trimmed := list(map(_trim, cells))):
                yield Row(number, trimmed)
            number = skip + reader.line_num + 1
    except csv.Error as error:
        cause = 'a quote (") is not closed where its cell ends'
        if "limit" in str(error):
            cause = f"a cell is too long, or {cause}"
        raise ReadError(cause, cell=f"row {number}") from None


def _trim(cell: str) -> Cell:
    cell = cell.strip().strip(_INVISIBLE)
    # ="007" is how exporters keep a spreadsheet from taking text for a number.
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell
