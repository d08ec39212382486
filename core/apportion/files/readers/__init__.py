"""Read scenarios and agents from files.

The reader of a document (YAML, JSON) turns text into plain data, which the models then check. The
reader of a table or a MATPOWER case gives agents. All raise ReadError, and whatever goes wrong
leaves here as an InputError that names file, place and cause. What a reader had to decide is
logged to `apportion`.
"""

import gc
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple, TypeVar

from pydantic import ValidationError

from apportion.files.diagnosis import diagnose
from apportion.files.readers.formats import File, open_file
from apportion.files.readers.json_document import parse_json
from apportion.files.readers.limits import ReadError
from apportion.files.readers.lines import line_of
from apportion.files.readers.slips import cut_name, unknown_heard
from apportion.files.readers.source import AgentFile, Imported, Source
from apportion.files.readers.tables.agents import read_table
from apportion.files.readers.tables.delimited import read_delimited
from apportion.files.readers.tables.scales import units_differ
from apportion.files.readers.yaml_document import parse_yaml
from apportion.model.agent import Agent
from apportion.model.doubts import doubts_about
from apportion.model.fields import Model
from apportion.model.scenario import SCENARIO_VERSION, Scenario, Version
from apportion.model.topology import Graph
from apportion.model.wording import quote

__all__ = ["Reading", "load", "load_agent", "read"]

_M = TypeVar("_M", bound=Model)
_DOCUMENTS = ("yaml", "json")


class _Header(Model):
    version: Version


class _Reference(Model):
    agents: AgentFile


class Reading(NamedTuple):
    """A scenario, and the files that it came from."""

    scenario: Scenario
    files: list[Path]


def load(
    path: str | PathLike[str],
    *,
    total: float | None = None,
    topology: str | Graph | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Scenario:
    """Read a scenario, a table (CSV, TSV, XLSX) or a MATPOWER case.

    `total` and `topology` replace the file's own before anything is checked. For a table, `columns`
    maps fields to headers, as in {"c2": "gamma"}, `sheet` names a sheet, and `decimal` is "point"
    or "comma". `encoding` is the code page of a file that is not Unicode.

    Whether the limits can meet the total is not checked here.
    """
    source = Source(str(path), columns or {}, sheet, decimal, encoding)
    return read(source, total=total, topology=topology).scenario


def read(source: Source, *, total: float | None, topology: str | Graph | None) -> Reading:
    """`load`, for a caller that must not write over what was read."""
    reading = _read(source, total, topology)
    for doubt in (*doubts_about(reading.scenario), *unknown_heard(reading.scenario.agents)):
        source.warn(doubt)
    return reading


def _read(source: Source, total: float | None, topology: str | Graph | None) -> Reading:
    given = {"total": total, "topology": topology}
    overrides = {key: value for key, value in given.items() if value is not None}
    files = [Path(source.name)]
    with source.blamed(), _collector_paused():
        if source.decimal not in (None, "point", "comma"):
            raise ReadError(f"decimal: expected point or comma, found {source.decimal!r}")
        file = open_file(files[0], source)
        if file.format not in _DOCUMENTS:
            imported = _import(file, source, needs_total=total is None)
            data = _with_agents({}, imported)
            if total is None and "total" not in data:
                raise ReadError("a table holds no total; give one with --total X")
            return Reading(_validate(Scenario, data, "", overrides, (source, imported)), files)
        data = _parse(file, source, "total and agents")
        data.pop("$schema", None)
        table = None
        if reference := _reference(data, file.text):
            files.append(files[0].parent / reference.file)
            needs_total = total is None and "total" not in data
            inner = replace(source, name=str(files[1]), has_groups=bool(data.get("groups")))
            table = inner, _follow(reference, files[1], inner, needs_total)
            _check_unit(data.get("unit"), table[1].unit, file.text)
            data = _with_agents(data, table[1])
        else:
            source.refuse_options("columns", "sheet", "decimal", because="it names no table")
        return Reading(_validate(Scenario, data, file.text, overrides, table), files)


def load_agent(path: str | PathLike[str], default_id: str | None = None) -> Agent:
    """Read a file that holds one agent. `default_id` serves where the file gives no id."""
    source = Source(str(path))
    with source.blamed():
        file = open_file(Path(path), source)
        if file.format not in _DOCUMENTS:
            raise ReadError("is a table or a case; expected one agent, in YAML or JSON")
        data = _parse(file, source, "max and cost")
        _validate(_Header, {"version": data.pop("version", SCENARIO_VERSION)}, file.text, {})
        if "agents" in data:
            raise ReadError("is a whole scenario; expected one agent, with keys max and cost")
        overrides = {} if "id" in data or default_id is None else {"id": default_id}
        return _validate(Agent, data, file.text, overrides)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Reading makes millions of objects and no cycles; searching them makes big files slow."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _parse(file: File, source: Source, main_keys: str) -> dict[str, object]:
    data = parse_json(file.text) if file.format == "json" else parse_yaml(file.text, source.warn)
    if data is None:
        raise ReadError(f"is empty; expected the keys {main_keys}")
    if not isinstance(data, dict):
        if isinstance(data, str) and re.match(r"\w+:\S", data):
            raise ReadError("put a space after each colon, as in 'total: 50'")
        found = "a list" if isinstance(data, list) else "plain text"
        raise ReadError(f"expected YAML or JSON with the keys {main_keys}, found {found}")
    return data


def _reference(data: Mapping[str, object], text: str) -> AgentFile | None:
    """The file that a scenario names as its agents, if it names one."""
    agents = data.get("agents")
    if isinstance(agents, str) and agents:
        agents = {"file": agents}
    if not isinstance(agents, dict) or not agents.keys() & AgentFile.model_fields.keys():
        return None
    _validate(_Header, {"version": data.get("version", SCENARIO_VERSION)}, text, {})
    reference = _validate(_Reference, {"agents": agents}, text, {}).agents
    if not reference.file.replace("\xa0", " ").isprintable():
        cause = f"agents: {quote(reference.file)} is no file name"
        raise ReadError(cause, line_of(text, ("agents",)))
    return reference


def _follow(reference: AgentFile, path: Path, outer: Source, needs_total: bool) -> Imported:
    """Read the file that a scenario names. What the caller said goes before what that says."""
    columns = {str(field): header or "" for field, header in reference.columns.items()}
    source = replace(
        outer,
        columns=columns | dict(outer.columns),
        sheet=outer.sheet or reference.sheet,
        decimal=outer.decimal or reference.decimal,
        encoding=outer.encoding or reference.encoding,
    )
    try:
        is_file = path.is_file()  # a pipe or a device could keep us waiting for ever
    except OSError:
        is_file = False
    if not is_file:
        raise ReadError(f"agents: expected a list or a file, but there is no file {str(path)!r}")
    with source.blamed():
        file = open_file(path, source)
        if file.format in _DOCUMENTS:
            raise ReadError("cannot serve as agents: expected a table or a MATPOWER case")
        return _import(file, source, needs_total=needs_total)


def _import(file: File, source: Source, *, needs_total: bool) -> Imported:
    """These two readers are imported on demand, as numpy and openpyxl take time and memory."""
    if file.format == "matpower":
        from apportion.files.readers.matpower.dispatch import read_case

        return read_case(file.text, source, needs_total=needs_total)
    if file.format == "workbook":
        from apportion.files.readers.tables.workbook import read_workbook

        return read_table(read_workbook(file.content, source), source)
    return read_table(read_delimited(file.text, source), source)


def _check_unit(stated: object, found: str | None, text: str) -> None:
    if isinstance(stated, str) and found and units_differ(stated, found):
        raise ReadError(
            f"unit: {quote(stated)} is not that of the agents' file; write `unit: {found}`, and "
            f"give the total and the groups' limits in {found}",
            line_of(text, ("unit",)),
        )


def _with_agents(data: Mapping[str, object], imported: Imported) -> dict[str, object]:
    known = {"total": imported.total, "unit": imported.unit}
    defaults = {key: value for key, value in known.items() if value is not None}
    return {**defaults, **data, "agents": imported.agents}


def _validate(
    model: type[_M],
    data: Mapping[str, object],
    text: str,
    overrides: Mapping[str, object],
    table: tuple[Source, Imported] | None = None,
) -> _M:
    """A fault of an agent that came from a `table` is blamed on its row there."""
    try:
        return model.model_validate({**data, **overrides})
    except ValidationError as error:
        place, message = diagnose(error, data, {"agents": AgentFile})
    if place and place[0] in overrides:
        raise ReadError(f"the given {message}")
    if table and table[1].rows and len(place) > 1 and place[0] == "agents":
        with table[0].blamed():
            raise ReadError(message, cell=f"{table[1].axis} {table[1].rows[int(place[1])]}")
    line = line_of(text, place)
    if line and place[-1] in ("id", "group"):
        rows = text.split("\n", line)[line - 1 : line]
        message += "".join(f"; {advice}" for advice in map(cut_name, rows) if advice)
    raise ReadError(message, line)
