"""What each folder holds, keys and certificates aside."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import partial

import yaml

from apportion.model.agent import Agent, Entry, Placeholder
from apportion.model.costs import Polynomial
from apportion.model.fields import Model
from apportion.model.scenario import Scenario
from apportion_orchestrator.deploy import compose, mosquitto, nats, notes, parts, scripts, systemd
from apportion_orchestrator.deploy.addresses import BrokerAddress, servers_of, urls
from apportion_orchestrator.deploy.folder import PROGRAM, SECRET, OutputFile
from apportion_orchestrator.deploy.keyring import Keyring
from apportion_orchestrator.deploy.manifest import Manifest
from apportion_orchestrator.deploy.parts import Part

_HEADER = "# Written by `apportion deploy`, which will write it again.\n"
_OPEN_HEADER = f"{_HEADER}# For a container with a network of its own.\n"
# Written only where they are used, since a part that is not upgraded yet refuses them.
_LATER_KEYS = {"groups", "lease", "total_is"}


def of_part(
    part: Part,
    manifest: Manifest,
    scenario: Scenario,
    entry: Entry | None,
    expires: datetime,
) -> dict[str, OutputFile]:
    if not part.is_ours:
        return {"README.txt": _text(notes.for_equipment(part, manifest, expires))}
    cluster, broker = manifest.cluster, manifest.broker
    described = not isinstance(entry, Placeholder)
    start = scripts.start(part, described=described, home_assistant=manifest.home_assistant)
    files = {
        "start": _text(start, PROGRAM),
        "enter": _text(compose.enter(part)),
        "compose.yaml": _text(compose.for_part(part, broker)),
        ".env": _text(compose.settings(cluster, part)),
        f"{systemd.unit_name(cluster, part)}.service": _text(systemd.unit(cluster, part)),
        "README.txt": _text(notes.for_part(part, manifest, expires, described=described)),
    }
    if part.role != "broker":
        url = urls(servers_of(broker), part.first_server)
        files["ctl"] = _text(scripts.ctl(cluster, url), PROGRAM)
    elif isinstance(broker, BrokerAddress) or not part.is_nats:
        servers, config = servers_of(broker), partial(mosquitto.config, alone=not part.number)
        own = servers[max(part.number - 1, 0)]
        files[parts.CONFIG] = _text(_HEADER + config(own.port, own.bind))
        files[parts.OPEN_CONFIG] = _text(_OPEN_HEADER + config(servers[0].port, None))
    else:
        files[parts.NATS_CONFIG] = _text(_HEADER + nats.config(part, broker))
        files[parts.OPEN_CONFIG] = _text(_OPEN_HEADER + nats.config(part, compose.inside(broker)))
    if part.role == "orchestrator":
        files[parts.SCENARIO_FILE] = _text(_yaml(_without_costs(scenario)))
    if isinstance(entry, Agent):
        files[parts.AGENT_FILE] = _text(_yaml(entry), SECRET)
    if part.program is not None and part.program.shipped:
        files[parts.PROGRAM_FILE] = OutputFile(part.program.content, PROGRAM)
    return files


def of_admission(
    everyone: Sequence[Part], manifest: Manifest, keyring: Keyring
) -> dict[str, OutputFile]:
    """What tells each server whom to admit, and to what."""
    if not manifest.on_nats:
        acl = mosquitto.acl(manifest.cluster, everyone, replicated=bool(manifest.independent))
        revoked = keyring.revocation_list(next(p for p in everyone if p.role == "broker"))
        return {parts.ACL: _text(_HEADER + acl, SECRET), parts.CRL: revoked}
    users = nats.users(manifest.cluster, {part: keyring.subject(part) for part in everyone})
    return {parts.USERS: _text(_HEADER + users, SECRET)}


def of_deployment(
    everyone: Sequence[Part], manifest: Manifest, expiries: Mapping[str, datetime]
) -> dict[str, OutputFile]:
    return {
        "compose.yaml": _text(
            compose.for_cluster([p for p in everyone if p.is_ours], manifest.broker)
        ),
        ".env": _text(compose.settings(manifest.cluster)),
        ".gitignore": _text("# There are keys here.\n*\n"),
        "README.txt": _text(notes.for_deployment(expiries)),
    }


def _without_costs(scenario: Scenario) -> Scenario:
    return scenario.model_copy(update={"agents": tuple(map(_without_cost, scenario.agents))})


def _without_cost(entry: Entry) -> Entry:
    """Fallbacks by kind must be known before a robot is first heard, and only `kinds` has them.

    Its node has the agent's own file, which outranks the blank costs here.
    """
    if isinstance(entry, Agent) and entry.kinds and any(k.fallback for k in entry.kinds.values()):
        blank = {"cost": Polynomial(c1=0)}
        kinds = {name: kind.model_copy(update=blank) for name, kind in entry.kinds.items()}
        return entry.model_copy(update={"kinds": kinds})
    return Placeholder(**{key: getattr(entry, key) for key in Placeholder.model_fields})


def _yaml(model: Model) -> str:
    data = model.model_dump(mode="json", exclude_none=True)
    for key in (data.keys() & _LATER_KEYS) - model.model_dump(exclude_defaults=True).keys():
        del data[key]
    if "replicator" not in model.model_fields_set:  # a section makes it run on every revision
        data.pop("replicator", None)
    elif isinstance(model, Scenario) and model.replicator.exact_after is None:
        data["replicator"]["exact_after"] = None  # which is not its default
    return _HEADER + yaml.safe_dump(
        data, sort_keys=False, allow_unicode=True, default_flow_style=None, width=1000
    )


def _text(text: str, mode: int = 0o644) -> OutputFile:
    return OutputFile(text.encode(), mode)
