"""Read scenarios and agents from files.

A format's reader turns text into plain data and raises ReadError. The models then check that data,
and whatever goes wrong leaves here as an InputError that names file, line, place and cause.
"""

import gc
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TypeVar

from pydantic import ValidationError

from apportion.costs import Model
from apportion.errors import InputError
from apportion.explain import diagnose
from apportion.readers.json_document import parse_json
from apportion.readers.limits import ReadError
from apportion.readers.lines import line_of
from apportion.readers.text import decode, read_bytes
from apportion.readers.yaml_document import parse_yaml
from apportion.scenario import SCENARIO_VERSION, Agent, Graph, Scenario, Version

__all__ = ["load", "load_agent"]

_M = TypeVar("_M", bound=Model)


class _Header(Model):
    version: Version


def load(
    path: str | PathLike[str], *, total: float | None = None, topology: str | Graph | None = None
) -> Scenario:
    """Read a scenario. `total` and `topology` replace the file's own before anything is checked.

    Whether the limits can meet the total is not checked here.
    """
    given = {"total": total, "topology": topology}
    overrides = {key: value for key, value in given.items() if value is not None}
    with _blame(path), _collector_paused():
        text, data = _read(Path(path), "total and agents")
        return _validate(Scenario, data, text, overrides)


def load_agent(path: str | PathLike[str], default_id: str | None = None) -> Agent:
    """Read a file that holds one agent. `default_id` serves where the file gives no id."""
    with _blame(path):
        text, data = _read(Path(path), "max and cost")
        _validate(_Header, {"version": data.pop("version", SCENARIO_VERSION)}, text, {})
        if "agents" in data:
            raise ReadError("is a whole scenario; expected one agent, with keys max and cost")
        overrides = {} if "id" in data or default_id is None else {"id": default_id}
        return _validate(Agent, data, text, overrides)


@contextmanager
def _blame(path: str | PathLike[str]) -> Iterator[None]:
    try:
        yield
    except ReadError as error:
        line = "" if error.line is None else f", line {error.line}"
        raise InputError(f"{path}{line}: {error}") from None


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


def _read(path: Path, main_keys: str) -> tuple[str, dict[str, object]]:
    text = decode(read_bytes(path))
    data = parse_json(text) if path.suffix.lower() == ".json" else parse_yaml(text)
    if data is None:
        raise ReadError(f"is empty; expected the keys {main_keys}")
    if not isinstance(data, dict):
        found = "a list" if isinstance(data, list) else "plain text"
        raise ReadError(f"expected YAML or JSON with the keys {main_keys}, found {found}")
    return text, data


def _validate(
    model: type[_M], data: Mapping[str, object], text: str, overrides: Mapping[str, object]
) -> _M:
    try:
        return model.model_validate({**data, **overrides})
    except ValidationError as error:
        place, message = diagnose(error, data)
    if place and place[0] in overrides:
        raise ReadError(f"the given {message}")
    raise ReadError(message, line_of(text, place))
