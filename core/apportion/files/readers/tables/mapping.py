"""Decide which column holds which field, and refuse where that would take a guess."""

import re
from collections.abc import Sequence
from typing import get_args

from apportion.files.readers.limits import ReadError
from apportion.files.readers.source import Column, Source
from apportion.files.readers.tables.grid import Cell, Row, text_of
from apportion.files.readers.tables.headers import PYPSA_SWITCHES, TEXT_FIELDS, Header, parse
from apportion.files.readers.tables.hints import CostHints, flags, listed
from apportion.files.readers.tables.numbers import is_percentage
from apportion.files.readers.tables.scales import Scales
from apportion.files.readers.tables.switches import read_service
from apportion.files.readers.tables.units import read_unit
from apportion.model.groups import OVERLAP
from apportion.model.wording import did_you_mean, quote

FIELDS: tuple[str, ...] = get_args(Column)
POLYNOMIAL = ("c2", "c1", "c0")
MONEY = (*POLYNOMIAL, "a", "b")
FAIR = ("weight", "priority")

# PyPSA's columns that are no field of ours, and are kept under their own names.
RAMPS = ("ramp_limit_up", "ramp_limit_down", "ramp_limit_start_up", "ramp_limit_shut_down")
_PYPSA: tuple[str, ...] = (*PYPSA_SWITCHES, *RAMPS, "sign", "p_set", "p_init", "p_nom_mod")
_PYPSA += ("stand_by_cost", "start_up_cost", "shut_down_cost", "e_sum_min", "e_sum_max")
_PYPSA += ("min_up_time", "min_down_time", "up_time_before", "down_time_before")
_PYPSA_KEYS = {name.replace("_", ""): name for name in _PYPSA}
PYPSA_MARKS = ("p_nom", "p_max_pu")
_HEARS = "a table holds no links. Remove it, and write `hears` in what `apportion convert` gives"
_ALL = "--column c2=HEADER --column c1=HEADER --column c0=HEADER"
_POWER = re.compile("[kmg]wh?", re.IGNORECASE)


class Columns:
    """`index` gives the position of each field that the table has.

    The `first` rows tell whether it is a table of `fair` agents, which needs no column for a cost.
    """

    def __init__(self, headers: list[Header], first: Sequence[Row], source: Source) -> None:
        self.headers = headers
        self.index: dict[str, int] = {}
        self._source, self._first = source, first
        its = {_PYPSA_KEYS[h.key]: k for k, h in enumerate(headers) if h.key in _PYPSA_KEYS}
        self.is_pypsa = any(h.text in PYPSA_MARKS or (its and h.key == "pnom") for h in headers)
        for field, name in source.columns.items():
            self._take_given(field, name)
        self._take_unit()
        self._take_rating()
        for field in FIELDS:
            if self._lacks(field) and self._has_use(field):
                self._take_known(field)
        if self.is_pypsa:
            self.index |= its
        self.fair = any(map(self._is_fair, first))
        if "max" not in self.index:
            cause = "no column is known to hold max; name it with --column max=HEADER"
            raise ReadError(f"{cause}. The columns are {listed(headers)}")
        if not self.fair:
            self._check_costs()
        self._report()
        self._report_unused()
        numeric = {field: self.header(field) for field in self.index if field not in TEXT_FIELDS}
        if "unit" in self.index and not numeric["max"].unit:
            unit = text_of(self._cells(self.index["unit"])[0])
            numeric["max"] = numeric["max"]._replace(unit=unit)
        self.scales = Scales(numeric, source)

    def header(self, field: str) -> Header:
        return self.headers[self.index[field]]

    def title(self, field: str) -> str:
        return quote(self.header(field).text)

    def fault(self, row: int, field: str, cause: str) -> ReadError:
        return ReadError(cause, cell=f"row {row}, column {self.title(field)}")

    def _cells(self, position: int) -> list[Cell]:
        """The first of a column that are not empty."""
        cells = (row.cells[position] for row in self._first if position < len(row.cells))
        return [cell for cell in cells if cell != ""]

    def _is_relative(self, position: int) -> bool:
        marked = any(map(is_percentage, self._cells(position)))
        return marked or bool(read_unit(self.headers[position].unit).fraction)

    def _take_unit(self) -> None:
        """A column called unit holds names, unless it holds units."""
        for k in self._free():
            texts = list(map(text_of, self._cells(k)))
            is_unit = self.headers[k].stem in ("unit", "units", "uom", "einheit")
            if is_unit and texts and all(map(_POWER.fullmatch, texts)):
                self.index["unit"] = k

    def _take_rating(self) -> None:
        """Beside a relative max, a capacity is no rival, but what that max is a fraction of."""
        if self._lacks("max"):
            tops = [k for k in self._free() if self.headers[k].field == "max"]
            relative = [k for k in tops if self._is_relative(k) and not self.headers[k].is_rating]
            if len(relative) == 1 and all(self.headers[k].is_rating for k in {*tops} - {*relative}):
                self.index["max"] = relative[0]
            elif "rating" in self.index and all(self.headers[k].is_rating for k in tops):
                self.index["max"] = self.index["rating"]
        if self._lacks("rating") and "max" in self.index and self._is_relative(self.index["max"]):
            self._take_known("rating")

    def _has_use(self, field: str) -> bool:
        if field in ("a", "b"):  # with no kind, nothing says that they are those of the paper
            return "kind" in self.index
        if field in FAIR:
            return any(map(self._is_fair, self._first))
        return field != "rating" and (field != "group" or self._source.has_groups)

    def _is_fair(self, row: Row) -> bool:
        """Beside a cost in money, the word is as likely to tell what state a machine is in."""
        texts = {f: text_of(row.cells[k]) for f, k in self.index.items() if k < len(row.cells)}
        return texts.get("kind", "").lower() == "fair" and not any(map(texts.get, MONEY))

    def _free(self) -> list[int]:
        used = set(self.index.values())
        return [k for k, header in enumerate(self.headers) if header.text and k not in used]

    def spare(self) -> list[Header]:
        return [self.headers[k] for k in self._free()]

    def _lacks(self, field: str) -> bool:
        """No column holds it, and the user has not said so."""
        return field not in self.index and field not in self._source.columns

    def _take_given(self, field: str, name: str) -> None:
        if field not in FIELDS:
            raise ReadError(f"--column: {quote(field)} is not one of {', '.join(FIELDS)}")
        if not name:
            return
        columns = list(enumerate(self.headers))
        found = (
            [k for k, header in columns if header.text == name]
            or [k for k, header in columns if header.key and header.key == parse(name).key]
            or [k for k, header in columns if header.answers_to(name)]
        )
        if not found:
            hint = did_you_mean(name, [header.text for header in self.headers])
            hint = hint or f"; the columns are {listed(self.headers)}"
            raise ReadError(f"no column is called {quote(name)}, as asked for {field}{hint}")
        if len(found) > 1:
            raise ReadError(f"{len(found)} columns are called {quote(name)}; rename all but one")
        for other, position in self.index.items():
            if position == found[0] and field in POLYNOMIAL and other in POLYNOMIAL:
                raise ReadError(f"the column {quote(name)} is given for both {other} and {field}")
        self.index[field] = found[0]

    def _take_known(self, field: str) -> None:
        found = [k for k in self._free() if self.headers[k].may_hold(field)]
        if len(found) > 1 and field == "status":
            said = {k: {read_service(cell, False) for cell in self._cells(k)} for k in found}
            found = [k for k in found if said[k] and None not in said[k]] or found[:1]
        if len(found) > 1 and field == "group":
            rivals = [self.headers[k] for k in found]
            raise ReadError(
                f"the columns {listed(rivals)} each name a group; {OVERLAP}. "
                f"To use one column, add {flags(field, rivals[:1])}"
            )
        for best in (field, "name") if field != "status" else ():
            found = [k for k in found if self.headers[k].stem == best] or found
        if len(found) > 1 and field != "id":
            rivals = [self.headers[k] for k in found]
            same = len({header.text for header in rivals}) == 1
            choices = flags(field, [h for h in rivals if _is_power(h)] or rivals)
            advice = "rename all but one" if same else f"choose, as in {choices}"
            raise ReadError(f"the columns {listed(rivals)} could each be {field}; {advice}")
        if found:
            self.index[field] = found[0]

    def _check_costs(self) -> None:
        spare = self.spare()
        letters = [header for header in spare if header.is_letter]
        if (cubes := [h for h in spare if h.is_cube]) and "c2" not in self._source.columns:
            raise ReadError(
                f"the column {listed(cubes)} suggests a cubic cost, which is not supported, or "
                f"terms that are numbered another way. To read c2·w² + c1·w + c0, name them: {_ALL}"
            )
        if "a" in self.index:
            if "kind" not in self.index:
                raise ReadError(
                    "a and b belong to the paper's forms, which need a kind column; for a "
                    f"polynomial, use {_ALL}"
                )
            if letters and not self.index.keys() & set(POLYNOMIAL) and self._lacks("c2"):
                raise ReadError(
                    f"beside a kind column, a and b are read as the paper's forms, which have no "
                    f"{listed(letters)}. For c2·w² + c1·w + c0, add --column kind= {_ALL}. "
                    "For the paper's forms, add --column c2="
                )
            return
        hints = CostHints({self.headers[k]: self._cells(k) for k in self._free()})
        if self._lacks("c2") and (squares := hints.squares()):
            raise self._ask_for("c2", squares)
        if self._lacks("c1") and (advice := hints.to_work_out()):
            none = ". If there is no linear term, add --column c1=" if "c2" in self.index else ""
            raise ReadError(advice + none)
        if self._lacks("c1") and (slopes := hints.slopes()):
            raise self._ask_for("c1", slopes)
        if hints.fuel and "c1" in self.index and self.header("c1").stem.startswith("var"):
            self._source.warn(
                f"{self.title('c1')} is taken as the whole linear cost; "
                f"nothing is added for {listed(hints.fuel)}"
            )
        if self._lacks("c1") and "c2" not in self.index:
            fair = "add a column kind that says fair"
            if "kind" in self.index:
                fair = f"write fair in each row of the column {self.title('kind')}"
            raise ReadError(
                "no column is known to hold a cost; name the terms of c2·w² + c1·w + c0 with "
                f"--column c2=HEADER and --column c1=HEADER. For fair shares, {fair}. "
                f"The columns are {listed(self.headers)}"
            )
        if not self.index.keys() & set(POLYNOMIAL):
            raise ReadError("no column is left to hold a cost")
        is_found = "c1" in self.index and "c1" not in self._source.columns
        if is_found and self.header("c1").hints_at_square:
            raise self._ask_for("c2", [self.header("c1")])

    def _ask_for(self, field: str, candidates: list[Header]) -> ReadError:
        choices, role = flags(field, candidates), "squared" if field == "c2" else "linear"
        others = [name for name in POLYNOMIAL if name != field and self._lacks(name)]
        if others and candidates[0].is_letter:
            choices += f", and likewise for {' and '.join(others)}"
        return ReadError(
            f"the {role} term of c2·w² + c1·w + c0 may be in {listed(candidates)}, and is never "
            f"guessed; add {choices}. If there is none, add --column {field}="
        )

    def _report(self) -> None:
        spare = self.spare()
        used = ", ".join(f"{f}={self.title(f)}" for f in (*FIELDS, *_PYPSA) if f in self.index)
        self._source.note(f"columns {used}" + (f"; ignored {listed(spare)}" if spare else ""))
        wanted = ("min",) if "a" in self.index or self.fair else ("min", *POLYNOMIAL)
        absent = [field for field in wanted if self._lacks(field)]
        if absent and spare and not self.is_pypsa:
            self._source.warn(
                f"no column for {', '.join(absent)}: taken as 0. If an ignored column holds one, "
                f"name it, as in --column {absent[0]}=HEADER"
            )
        elif absent:
            self._source.note(f"no column for {', '.join(absent)}: taken as 0")

    def _report_unused(self) -> None:
        """Say how to make a column count that looks as if it should."""
        advice = {
            "group": "a table holds no limits for groups. To make it count, write a scenario "
            "with `groups: [{id: NAME, max: X}]` and `agents: THIS_FILE`",
            **dict.fromkeys(FAIR, "it counts only with a column kind that says fair, and no cost"),
        }
        for header in self.spare():
            if header.key == "hears":
                raise ReadError(f"the column {quote(header.text)} cannot be read: {_HEARS}")
            if header.key == "phase" and self._lacks("phases"):
                self._source.warn(
                    f"the column {quote(header.text)} is ignored; if it holds phases such as L1, "
                    f"add {flags('phases', [header])}"
                )
            for field, text in advice.items():
                if self._lacks(field) and header.may_hold(field) and not self.is_pypsa:
                    self._source.warn(f"the column {quote(header.text)} is ignored: {text}")
            if header.field == "max" and read_unit(header.unit).fraction:
                self._source.warn(
                    f"the column {quote(header.text)} is ignored; to apply it, give "
                    f"{flags('max', [header])} {flags('rating', [self.header('max')])}"
                )
        if self._source.has_groups and self._lacks("group"):
            self._source.warn(
                "no column for group, so no group limits these agents. If an ignored column "
                "holds it, name it, as in --column group=HEADER"
            )


def _is_power(header: Header) -> bool:
    """Beside a limit in MW, one in MWh is the size of a store."""
    amount = read_unit(header.unit).amount
    return amount is None or amount.base not in ("wh", "var")
