"""The record that makes a folder ours: its settings, and every certificate ever issued for it."""

import json
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AwareDatetime, Field, ValidationError

from apportion.files.diagnosis import explain
from apportion.files.readers.limits import ReadError
from apportion.files.readers.text import read_bytes
from apportion.model.errors import InputError
from apportion.model.fields import Model, Name
from apportion.model.names import KEY_PATTERN
from apportion_orchestrator.deploy.addresses import Broker, BrokerAddress
from apportion_orchestrator.deploy.home_assistant import Access
from apportion_orchestrator.deploy.parts import FOLDER_PATTERN
from apportion_orchestrator.deploy.programs import ExecCommands

MANIFEST = "manifest.json"
FORMAT = "apportion-deploy"
VERSION = 3  # for three Mosquittos. One has 1 and NATS has 2, which older releases can open
DEFAULT_DAYS, MAX_DAYS = 730, 7300

_Key = Annotated[str, Field(pattern=f"^{KEY_PATTERN}$")]
_Folder = Annotated[str, Field(pattern=f"^{FOLDER_PATTERN}$")]


def check_days(days: int) -> int:
    if not 1 <= days <= MAX_DAYS:
        raise ValueError(f"give 1 to {MAX_DAYS} days, not {days}")
    return days


class Issued(Model):
    identity: str
    serial: Annotated[str, Field(pattern=r"^[1-9a-f][0-9a-f]{0,39}$")]
    expires: AwareDatetime
    revoked: AwareDatetime | None = None


class Manifest(Model):
    format: str = FORMAT
    version: int = 1
    cluster: Name
    broker: Broker
    days: Annotated[int, Field(ge=1, le=MAX_DAYS)]
    folders: dict[_Key, _Folder]
    certificates: tuple[Issued, ...]
    programs: ExecCommands | None = None  # left out unless used, since older releases refuse it
    home_assistant: Access | None = None  # likewise
    routes: tuple[Issued, ...] | None = None  # the certificates that the routes' CA has issued
    # Three Mosquittos. What only NATS uses stays on record, so that the way back changes no key.
    independent: Literal[True] | None = None

    @property
    def on_nats(self) -> bool:
        return not (isinstance(self.broker, BrokerAddress) or self.independent)

    def encode(self) -> bytes:
        version = VERSION if self.independent else 2 if self.on_nats else 1
        stored = self.model_copy(update={"version": version})
        return stored.model_dump_json(indent=2, exclude_none=True).encode() + b"\n"


def read_manifest(path: Path) -> Manifest:
    advice = "Restore it from a backup, or deploy afresh with another --out"
    try:
        data = json.loads(read_bytes(path))  # which knows byte-order marks and UTF-16
    except (ReadError, ValueError, RecursionError) as error:
        raise InputError(f"{path}: is no manifest of a deployment: {error}. {advice}") from None
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise InputError(f"{path}: was not written by `apportion deploy`; give another --out")
    version = data.get("version")
    if version not in (1, 2, VERSION):
        newer = isinstance(version, int) and version > VERSION
        raise InputError(
            f"{path}: has version {version!a}, and this Apportion knows up to {VERSION}. "
            + ("Upgrade Apportion" if newer else advice)
        )
    try:
        return Manifest.model_validate(data)
    except ValidationError as error:
        raise InputError(f"{path}: is damaged: {explain(error)}. {advice}") from None
