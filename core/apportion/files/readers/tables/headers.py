"""What people call the columns, and which row of a table is its header."""

import re
from collections.abc import Iterable
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from apportion.files.readers.source import Source
from apportion.files.readers.tables.grid import MAX_COLUMNS, Row, text_of
from apportion.files.readers.tables.units import CURRENCY, POWER_OF_TEN, RELATIVE, normalised

MAX_TITLE_ROWS = 100
_MAX_HEADER_CHARS = 200

PYPSA_SWITCHES = ("committable", "p_nom_extendable", "maintainable")
TEXT_FIELDS = ("id", "kind", "group", "phases", "can_stop", "status", "unit", *PYPSA_SWITCHES)

_AMOUNT = (
    "(p|pg|w|(active|real)?power|output|gen|generation|cap|capacity|limit|bound|load|share|level"
    "|(stable|part|technical)(load|level|generation|output)?)"
)
_RATING = "pnom|(rated|installed|nameplate)?capacity|ratedpower"
_DENIAL = (
    "(is)?(outofservice|oos|(on)?outage|offline|disabled|inactive|unavailable|retired|mothballed"
    "|decommissioned|ausserbetrieb)"
)
_TERM = "(cost)?(term|coef|coeff|coefficient)?"
# Headers are matched in lower case, with no spaces, punctuation or unit.
_NAMES = {
    "id": "id|name|label|(agent|unit|gen|generator|plant|robot|device|asset)(u?id|name|no|number)?",
    "min": f"{_AMOUNT}{{0,2}}(min|minimum|lower){_AMOUNT}{{0,2}}|lb",
    "max": f"{_AMOUNT}{{0,2}}(max|maximum|upper){_AMOUNT}{{0,2}}|ub|{_RATING}",
    "c2": f"(cost)?c2{_TERM}|(cost)?(quad|quadratic|squared){_TERM}|marginalcostquadratic",
    "c1": f"(cost)?c1{_TERM}|(cost)?linear{_TERM}|(marginal|variable|var|incremental)costs?",
    "c0": f"(cost)?c0{_TERM}|(cost)?constant{_TERM}|(fixed|noload)costs?",
    "kind": "(cost)?kind|cost(type|form)",
    "a": "(cost)?a",
    "b": "(cost)?b",
    "start": "startshare",  # a bare "start" is more often a date or a start-up cost
    "fallback": "fallback",
    "can_stop": "canstop",
    "phases": "phases",  # a bare "phase" is as often that of a project
}
# Tables have such columns for other reasons too, so they count only where they have a use.
_OPTIONAL = {
    "group": re.compile(r"group(s|id|name|\d)?"),
    "weight": re.compile("weight"),
    "priority": re.compile("prio(rity)?"),
    "rating": re.compile(f"{_RATING}|rating|prated|nominal(power|capacity)|nameplate"),
    "status": re.compile(
        "(gen|generator|unit|plant|service|op|operating|operational)?(status|stat)|(is)?(inservice"
        "|inoperation|inuse|inbetrieb|active|aktiv|enabled|online|available|operational|operating)"
        f"|availability|onoff|{_DENIAL}"
    ),
}
_FIELDS = {field: re.compile(pattern) for field, pattern in _NAMES.items()}
_LETTER = re.compile(
    f"(fuel)?{_TERM}([abc][0-3]?|[a-z]2|alpha|alfa|beta|gamm?a|[αβγ])[ig]?{_TERM}"
    "|(cost|coef|coeff|coefficient)[0-3]"
)
_SQUARE = re.compile("(?<!s)quad(?!rant)|squar(?!e(f|m|k))|curvature|secondorder|2ndorder")
_CUBE = re.compile(f"(cost)?c[3-9]{_TERM}|.*cubic.*")
_SQUARED_UNIT = re.compile(r"/.*(w|wh|\))\^?2", re.IGNORECASE)

_UNIT = (
    rf"[kmgt]?(?:wh?|va)e?|kg|amps|{RELATIVE}|[km]?(?:{CURRENCY})|ct|cents?|thousands?|millions?"
)
_BRACKETED = re.compile(r"(.+?)\s*[(\[{](.*)[)\]}]([^()\[\]{}]*?)[\s*:]*")
_SCALED = re.compile(
    rf"(.+?)(?:[\s_,]+(?:in[\s_])?(?=x\s*\d|10\^|10-\d|1e[-+]?\d|'?000|1,?000)|\s*(?=[*/÷]\s*\d)"
    rf"|(?=x(?:{POWER_OF_TEN})))(.+)",
    re.I,
)
_SUFFIXED = re.compile(
    rf"(.+?)(?:[\s_,/-]+(?:(?:in|as)[\s_])?|(?=%))((?:{_UNIT}|per)(?![a-z]).*|%.*)", re.I
)
_JOINED = re.compile(
    rf"(.*(?:min|max|capacity|output|power|load))([kmg]w|{RELATIVE})"
    r"|(.*(?:min|max).*?)[\s_]*(factor|ratio)",
    re.I,
)
_PREFIXED = re.compile(
    rf"(%|(?:{RELATIVE})(?=[\s_])|(?:{POWER_OF_TEN})(?=[\s*x]))[\s_*x]*(\D.*)", re.I
)
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")


class Header(NamedTuple):
    """`key` is the text with no case, spacing or punctuation. `stem` also lacks the `unit`."""

    text: str
    key: str
    stem: str
    unit: str
    field: str | None
    has_unit_row: bool = False

    @property
    def is_rating(self) -> bool:
        return self.may_hold("rating")

    @property
    def is_denial(self) -> bool:
        """A status column in which yes means out of service."""
        return bool(re.fullmatch(_DENIAL, self.stem))

    @property
    def is_letter(self) -> bool:
        """A coefficient whose name does not tell which power it goes with."""
        return bool(_LETTER.fullmatch(self.stem))

    @property
    def hints_at_square(self) -> bool:
        return bool(_SQUARE.search(self.key) or _SQUARED_UNIT.search(self.unit))

    @property
    def is_cube(self) -> bool:
        return bool(_CUBE.fullmatch(self.stem))

    def may_hold(self, field: str) -> bool:
        if field in _OPTIONAL:
            return bool(_OPTIONAL[field].fullmatch(self.stem))
        return self.field == field

    def answers_to(self, name: str) -> bool:
        return name == self.text or (parse(name).key or None) in (self.key, self.stem)

    def is_known(self, source: Source) -> bool:
        """It names a field or a coefficient, or the user has asked for it."""
        wanted = filter(None, source.columns.values())
        return bool(self.field or self.is_letter or any(map(self.answers_to, wanted)))


@lru_cache(maxsize=4096)
def parse(text: str) -> Header:
    plain = normalised(text[:_MAX_HEADER_CHARS])
    name, unit = _split(plain)
    stem = _squeeze(name)
    field = next((field for field, names in _FIELDS.items() if names.fullmatch(stem)), None)
    return Header(text, _squeeze(plain), stem, unit, field)


def _split(name: str) -> tuple[str, str]:
    """The name, and all that is said about its numbers, as in `c2 x10^-3 ($/MW²h)`."""
    said = []
    name = re.sub(r"(?i)(?<=pmin) ?/ ?p(max|nom)$", " pu", name)
    if parts := _BRACKETED.fullmatch(name):
        name, said = parts[1], [parts[3], re.sub(r"[)\]]\s*[(\[]", " ", parts[2])]
    for pattern in (_SCALED, _SUFFIXED, _JOINED):
        if parts := pattern.fullmatch(name):
            name, unit = filter(None, parts.groups())
            said.insert(0, unit)
    if parts := _PREFIXED.fullmatch(name):
        name = parts[2]
        said.insert(0, f"x{parts[1]}" if parts[1][0].isdigit() else parts[1])
    return name, " ".join(dict.fromkeys(filter(None, map(str.strip, said))))


def _squeeze(text: str) -> str:
    return re.sub(r"[\W_]+", "", text.casefold())


def headers_of(row: Row) -> list[Header]:
    return [parse(text_of(cell)) for cell in row.cells[:MAX_COLUMNS]]


def find_header(rows: Iterable[Row], source: Source) -> tuple[int, Row | None]:
    """The row above the data with the most known headers, and how many it has.

    Where no row has any, it is the widest, so that a message can list what the table offers.
    """
    best, best_rank = None, (0, 0)
    for row in islice(rows, MAX_TITLE_ROWS):
        headers = [header for header in headers_of(row) if header.text]
        if best_rank[0] > 1 and sum(bool(_NUMBER.fullmatch(h.text)) for h in headers) > 1:
            break
        known = {header.stem for header in headers if header.is_known(source)}
        if (len(known), len(headers)) > best_rank and (
            best is None or not any(_NUMBER.fullmatch(h.text) for h in headers) or len(known) > 1
        ):
            best, best_rank = row, (len(known), len(headers))
    return best_rank[0], best
