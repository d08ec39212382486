"""One run of `apportion deploy`: work everything out, and only then write it.

The order of the writes lets the next run finish one that was cut short, and puts each certificate
on record before it is on disk, so that none can escape revocation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal

from apportion.model.agent import Entry, Placeholder
from apportion.model.errors import InputError
from apportion.model.names import key_of
from apportion.model.scenario import Scenario
from apportion.runtime.certificates import WARNING_SECONDS
from apportion_orchestrator.deploy import (
    addresses,
    contents,
    home_assistant,
    hosts,
    nats,
    notes,
    parts,
    source,
    systemd,
)
from apportion_orchestrator.deploy.folder import SECRET, Folder, OutputFile, opened
from apportion_orchestrator.deploy.home_assistant import Access
from apportion_orchestrator.deploy.keyring import AUTHORITY, Keyring
from apportion_orchestrator.deploy.manifest import DEFAULT_DAYS, MANIFEST, Manifest, check_days
from apportion_orchestrator.deploy.parts import Part
from apportion_orchestrator.deploy.programs import ExecCommand, ExecCommands

EXPIRY_WARNING = timedelta(seconds=WARNING_SECONDS)

Change = Literal["new", "new key", "changed", "unchanged"]


@dataclass(frozen=True)
class Options(hosts.Placement):
    """A setting that is None stays as it was in the last run."""

    cluster: str | None = None
    days: int | None = None
    renew: bool = False
    replace: Sequence[str] = ()  # folders whose keys may have leaked
    program: Sequence[str] | None = None  # for the nodes' --exec; empty for none
    program_for: Sequence[str] = ()  # the ids that `program` is for; empty for all
    home_assistant: Access | Literal["none"] | None = None


@dataclass(frozen=True)
class Written:
    path: str
    agent: str | None
    change: Change
    expires: datetime


@dataclass(frozen=True)
class DeploySummary:
    cluster: str
    servers: Sequence[addresses.BrokerAddress]
    folders: list[Written]
    revoked: list[str]
    authority_expires: datetime
    warnings: list[str]


def deploy(
    scenario: Scenario, out: Path, options: Options, now: datetime | None = None
) -> DeploySummary:
    now = (now or datetime.now(UTC)).replace(microsecond=0)
    with opened(out) as folder:
        return _deploy(scenario, folder, options, now)


def _deploy(scenario: Scenario, folder: Folder, options: Options, now: datetime) -> DeploySummary:
    last = folder.manifest()
    before = _settings(last, folder, options, scenario.orchestrators)
    servers, replicated = addresses.servers_of(before.broker), scenario.orchestrators > 1
    if before.on_nats:
        nats.check_topics(scenario)
        if "grace" not in scenario.model_fields_set:
            scenario = scenario.model_copy(update={"grace": nats.GRACE})
    entries = {key_of(entry.id): entry for entry in scenario.agents}
    folders = parts.assign_folders(entries, before.folders)
    programs = _programs(before.programs or ExecCommands(), options, entries)
    everyone = parts.all_of(scenario, folders, programs, nats=before.on_nats)
    if before.home_assistant is not None:
        everyone = home_assistant.admitted(
            everyone, before.home_assistant, scenario, before.cluster
        )
    known = {issued.identity for issued in before.certificates if not issued.revoked}
    gone = known - {part.identity for part in everyone}
    removed = [part for part in parts.optional(before.folders) if part.identity in gone]
    replaced = _to_replace(options.replace, everyone, folder.root)

    keyring = Keyring(folder, before.certificates, now, before.days)
    keyring.revoke_all_but({part.identity for part in everyone if part not in replaced})
    brokers = [part for part in everyone if part.role == "broker"]
    names = {part: own.names(part.service) for part, own in zip(brokers, servers, strict=True)}
    rings = {keyring: everyone}
    record: dict[str, object] = {
        "folders": folders,
        "routes": before.routes if replicated else None,
    }
    if replicated:  # on Mosquitto too, so that a move to NATS needs no new key
        keyring.rename_the_revoked()
    if before.on_nats:
        routes = Keyring(folder, before.routes or (), now, before.days, parts.ROUTE)
        rings[routes] = brokers
    files: dict[Part, dict[str, OutputFile]] = {part: {} for part in everyone}
    expiries: dict[str, datetime] = {}
    fresh = set()
    for ring, holders in rings.items():
        for part in holders:
            credential = None if options.renew else ring.kept(part, names.get(part, []))
            if credential is None:
                credential = ring.issue(part, names.get(part, []))
                fresh.add(part)
            files[part] |= ring.files_of(credential)
            expires = credential.expires
            expiries[part.path] = min(expires, expiries.get(part.path, expires))
        record["certificates" if ring is keyring else "routes"] = ring.record
    record["programs"] = programs if programs.everyone or programs.agents else None
    manifest = before.model_copy(update=record)

    for part in everyone:
        entry = entries.get(part.key)
        files[part] |= contents.of_part(part, manifest, scenario, entry, expiries[part.path])
    admission = contents.of_admission(everyone, manifest, keyring)
    for part in brokers:
        files[part] |= admission
    top = contents.of_deployment(
        everyone, manifest, {**expiries, AUTHORITY: keyring.authority.expires}
    )
    warnings = _warnings(folder, scenario, files, expiries, now)
    if any(part.role == "broker" for part in removed):
        warnings.append(notes.ON_ANOTHER_BROKER)
    elif last is not None and last.on_nats != before.on_nats:
        warnings.append(notes.TO_NATS if before.on_nats else notes.TO_MOSQUITTO)

    if not before.certificates:  # claim the folder
        folder.write(MANIFEST, OutputFile(before.encode(), SECRET))
    for ring in rings:
        _write(folder, AUTHORITY, ring.own_files())
    for part in removed:
        folder.retire(part.path)
    folder.write(MANIFEST, OutputFile(manifest.encode(), SECRET))
    written = []
    for part in everyone:
        changed = _write(folder, part.path, files[part])
        change: Change = "changed" if changed else "unchanged"
        if part in fresh:
            change = "new key" if part.identity in known else "new"
        agent = entries[part.key].id if part.role == "agent" else None
        written.append(Written(part.path, agent, change, expiries[part.path]))
    _write(folder, ".", top)
    _write(folder, source.SOURCE, source.files())
    # Clients check no revocation list, so it would be untrue to name a server here.
    revoked = [part.path for part in (*removed, *replaced) if part.role != "broker"]
    expires = keyring.authority.expires
    return DeploySummary(manifest.cluster, servers, written, revoked, expires, warnings)


def _write(folder: Folder, path: str, files: dict[str, OutputFile]) -> bool:
    changes = [folder.write(f"{path}/{name}", file) for name, file in files.items()]
    return any(changes)


def _settings(
    last: Manifest | None, folder: Folder, options: Options, orchestrators: int
) -> Manifest:
    """The last run's manifest, or an empty one, with the settings that are given now."""
    old = last or Manifest(
        cluster=options.cluster or "default",
        broker=addresses.BrokerAddress(),
        days=DEFAULT_DAYS,
        folders={},
        certificates=(),
    )
    if options.cluster is not None and key_of(options.cluster) != key_of(old.cluster):
        raise InputError(
            f"{folder.root}: holds the cluster {old.cluster!r}, not {options.cluster!r}; "
            "give another --out"
        )
    on_nats = hosts.wants_nats(old.broker, old.on_nats, options, orchestrators)
    broker = hosts.place(old.broker, options, orchestrators, nats=on_nats)
    days = old.days if options.days is None else hosts.checked("--days", check_days, options.days)
    access = (
        None if options.home_assistant == "none" else options.home_assistant or old.home_assistant
    )
    independent = (orchestrators > 1 and not on_nats) or None
    return old.model_copy(
        update={
            "broker": broker,
            "days": days,
            "home_assistant": access,
            "independent": independent,
        }
    )


def _programs(old: ExecCommands, options: Options, entries: Mapping[str, Entry]) -> ExecCommands:
    """The last run's, less those of agents that are gone, with the change that is given now."""
    kept = {key: program for key, program in old.agents.items() if key in entries}
    programs = old.model_copy(update={"agents": kept})
    if options.program is None:
        return programs
    program = ExecCommand.given(options.program) if options.program else None
    return programs.changed(program, options.program_for, entries)


def _to_replace(paths: Sequence[str], everyone: Sequence[Part], root: Path) -> list[Part]:
    by_path = {Path(part.path): part for part in everyone}
    by_path |= {root / path: part for path, part in by_path.items()}
    chosen = []
    for path in paths:
        part = by_path.get(Path(path))
        if part is None:
            steering = ", ".join(each.path for each in everyone if each.role == "orchestrator")
            raise InputError(
                f"--replace: {path!r} is no part's folder; "
                f"give {steering}, observer, meter, home-assistant, "
                f"{parts.AGENTS}/NAME or {parts.DEVICES}/NAME"
            )
        if part.role == "broker":
            raise InputError(
                "--replace: clients would go on trusting the broker's old key; "
                "deploy afresh with another --out, which makes a new CA"
            )
        chosen.append(part)
    return list(dict.fromkeys(chosen))


def _warnings(
    folder: Folder,
    scenario: Scenario,
    files: dict[Part, dict[str, OutputFile]],
    expiries: dict[str, datetime],
    now: datetime,
) -> list[str]:
    warnings = []
    first = min(expiries, key=expiries.__getitem__)
    if expiries[first] < now + EXPIRY_WARNING:
        verb = "expired" if expiries[first] < now else "expires"
        when = notes.date(expiries[first])
        warnings.append(f"the certificate of {first} {verb} on {when}: renew with --renew")
    steering = next(part for part in files if part.role == "orchestrator")
    old = folder.read(f"{steering.path}/{parts.SCENARIO_FILE}")
    if old not in (None, files[steering][parts.SCENARIO_FILE].content):
        warnings.append(
            "the orchestrator's scenario has changed. Once that is read, a total or a limit "
            "that the file now gives differently replaces whatever was set live"
        )
    undescribed = {key_of(a.id) for a in scenario.agents if isinstance(a, Placeholder)}
    for part, own in files.items():
        path = f"{part.path}/{parts.AGENT_FILE}"
        if part.role == "agent" and part.key in undescribed and folder.read(path) is None:
            warnings.append(f"the scenario gives no limits or cost for {path}: write that file")
        size = sum(len(own[name].content) for name in part.needs if name in own)
        if size > systemd.MAX_CREDENTIAL_BYTES:
            warnings.append(
                f"{part.path} is too large for its systemd unit, which can load 1 MiB: "
                "use its compose file, or run `start` from a unit of your own"
            )
    return warnings
