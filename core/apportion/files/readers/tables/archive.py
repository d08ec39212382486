"""Look through an XLSX archive before the library opens it.

A few kilobytes of ZIP can unpack to gigabytes of XML, of which the library would build a tree. So
every part first goes through a parser that builds nothing and counts.
"""

import copy
import zipfile
from contextlib import suppress
from io import BytesIO
from xml.parsers import expat

from apportion.files.readers import limits
from apportion.files.readers.limits import ReadError
from apportion.model.scenario import MAX_AGENTS

MAX_UNPACKED_BYTES = 128 * 2**20
MAX_PARTS = 2000
MAX_SHEETS = 100
# The library streams the rows of a sheet and the shared strings. It keeps all other elements.
_MAX_KEPT_ELEMENTS = 300_000
_MAX_ELEMENTS_IN_ROW = 60_000
_MAX_BYTES_WITHOUT_ELEMENT = 2**22
_STREAMED = {("worksheet", "sheetData", "row"), ("sst", "si")}
_CHUNK_BYTES = 2**16
_ROWS_BESIDE_AGENTS = 200  # titles, units, sums and footnotes

_TOO_LARGE = f"unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**20} MiB"
_TOO_INTRICATE = "holds too much besides cells; copy the table into a new workbook"


def check_agents(filled_rows: int) -> None:
    if filled_rows > MAX_AGENTS + _ROWS_BESIDE_AGENTS:
        raise ReadError(limits.TOO_MANY_AGENTS)


def _filled_rows(archive: zipfile.ZipFile, part: zipfile.ZipInfo) -> int:
    """Rows that end in a value, by their bytes: never too many, and far quicker than a parser."""
    count = 0
    with archive.open(part) as stream, suppress(zipfile.BadZipFile):  # the scan names the cause
        while chunk := stream.read(16 * _CHUNK_BYTES):
            count += chunk.count(b"</v></c></row>") - chunk.count(b"<v></v></c></row>")
            count += chunk.count(b"</t></is></c></row>")
    return count


class Survey:
    """What a workbook holds that its values do not show. Making one checks the limits."""

    def __init__(self, content: bytes) -> None:
        self.has_formulas = self.has_hidden_rows = self.awaits_calculation = False
        self.merges: dict[str, list[str]] = {}  # by part, ranges such as B2:B3
        self._bytes = self._kept = self._streamed = self._items = self._sheets = 0
        self._path: list[str] = []
        self._item_depth = self._in_item = self._row = self._quiet_bytes = 0
        if content.count(b"PK\x01\x02") > MAX_PARTS:
            raise ReadError(f"has more than the limit of {MAX_PARTS:,} parts")
        with zipfile.ZipFile(BytesIO(content)) as archive:
            if "[Content_Types].xml" not in archive.namelist():
                raise ReadError("is an archive, but no XLSX workbook; save it as .xlsx or .csv")
            parts = archive.infolist()
            if sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
                raise ReadError(_TOO_LARGE)
            if {p.compress_type for p in parts} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
                raise ReadError("is packed in a way that no spreadsheet uses")
            sheets = [p for p in parts if p.filename.rpartition("/")[0] == "xl/worksheets"]
            self.filled_rows = {part.filename: _filled_rows(archive, part) for part in sheets}
            check_agents(min(self.filled_rows.values(), default=0))  # whichever sheet is meant
            for part in parts:
                self._scan(archive, part)

    def _scan(self, archive: zipfile.ZipFile, part: zipfile.ZipInfo) -> None:
        part = copy.copy(part)
        part.file_size = 2 * MAX_UNPACKED_BYTES  # read to the true end, whatever it declares
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        self._path, self._item_depth, self._row, self._quiet_bytes = [], 0, 0, 0
        is_xml, self._merges = True, self.merges.setdefault(part.filename, [])
        with archive.open(part) as stream:
            while chunk := stream.read(_CHUNK_BYTES):
                self._bytes += len(chunk)
                self._quiet_bytes += len(chunk) if is_xml else 0
                if self._bytes > MAX_UNPACKED_BYTES:
                    raise ReadError(_TOO_LARGE)
                if self._quiet_bytes > _MAX_BYTES_WITHOUT_ELEMENT:
                    raise ReadError(_TOO_INTRICATE)
                try:
                    is_xml = is_xml and bool(parser.Parse(chunk))
                except expat.ExpatError:  # a picture, or damage that the library will meet too
                    is_xml = False

    def _refuse_doctype(self, *_: object) -> None:
        raise ReadError("holds an XML document type, which no spreadsheet writes")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(":")[2]
        self._path.append(name)
        self._quiet_bytes = 0
        if len(self._path) > 3 * limits.MAX_DEPTH:
            raise ReadError(limits.TOO_DEEP)
        if self._item_depth:
            self._in_item += 1
            self.has_formulas |= name == "f"
            if self._in_item > _MAX_ELEMENTS_IN_ROW:
                raise ReadError(_TOO_INTRICATE)
        elif tuple(self._path) in _STREAMED:
            self._start_item(name, attributes)
        else:
            self._start_kept(name, attributes)

    def _start_item(self, name: str, attributes: dict[str, str]) -> None:
        self._streamed += self._in_item
        self._item_depth, self._in_item = len(self._path), 0
        self._items += 1
        if self._streamed > limits.MAX_VALUES:
            raise ReadError(limits.TOO_MANY_CELLS.replace("cells", "XML elements"))
        if self._items > 2 * limits.MAX_ROWS:
            raise ReadError(limits.TOO_MANY_ROWS)
        if name == "row":
            self.has_hidden_rows |= attributes.get("hidden") in ("1", "true")
            before, self._row = self._row, int(float(attributes.get("r", self._row + 1)))
            if self._row > limits.MAX_ROWS:
                raise ReadError(limits.TOO_MANY_ROWS)
            if self._row <= before:  # the library would drop it without a word
                raise ReadError(f"is damaged: row {self._row} comes after row {before}")

    def _start_kept(self, name: str, attributes: dict[str, str]) -> None:
        self._kept += 1
        self._sheets += name == "sheet"
        if name == "mergeCell":
            self._merges.append(attributes["ref"])
        if name == "calcPr":
            self.awaits_calculation = attributes.get("fullCalcOnLoad") in ("1", "true")
        if self._kept > _MAX_KEPT_ELEMENTS:
            raise ReadError(_TOO_INTRICATE)
        if self._sheets > MAX_SHEETS:
            raise ReadError(f"has more than the limit of {MAX_SHEETS} sheets")

    def _end(self, tag: str) -> None:
        if len(self._path) == self._item_depth:
            self._item_depth = 0
        self._path.pop()
