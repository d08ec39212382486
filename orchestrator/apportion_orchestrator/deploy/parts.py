"""The parts of a deployment, and their names in paths, units and certificates.

All these names are made from keys, so they need quoting nowhere.
"""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Literal

from apportion.model.names import key_of
from apportion.model.scenario import Scenario
from apportion.model.topology import as_graph, given_links, one_way_ring
from apportion.protocol.wire import topics
from apportion_orchestrator.deploy.programs import ExecCommand, ExecCommands

Role = Literal["broker", "orchestrator", "observer", "agent", "device", "meter", "home-assistant"]

AGENTS, DEVICES = "agents", "devices"
CA_CERT, CERT, KEY = "ca.pem", "cert.pem", "key.pem"
AGENT_FILE, SCENARIO_FILE, PROGRAM_FILE = "agent.yaml", "scenario.yaml", "program"
ACL, CRL, CONFIG, OPEN_CONFIG = "acl", "crl.pem", "mosquitto.conf", "container.conf"
NATS_CONFIG, USERS = "nats.conf", "users.conf"
ROUTE = "route-"  # before the names of the files with which a server meets the other two

FOLDER_PATTERN = r"[A-Za-z0-9_-]{1,49}"
_STEM_CHARS = 40  # with a hash and "device.", within the 64 characters of a common name
_WINDOWS_DEVICES = {"con", "prn", "aux", "nul"} | {
    f"{port}{number}" for port in ("com", "lpt") for number in range(10)
}


@dataclass(frozen=True)
class Part:
    """Whatever gets a folder and an identity. An agent's device has the agent's key and folder."""

    role: Role
    key: str = ""  # an agent's, in topics
    folder: str = ""  # an agent's, under AGENTS and DEVICES
    # In full: the user's own topics, and Home Assistant's.
    reads: tuple[str, ...] = field(default=(), compare=False)
    writes: tuple[str, ...] = field(default=(), compare=False)
    program: ExecCommand | None = field(default=None, compare=False)
    number: int = 0  # from 1, of a server or an orchestrator that is one of three
    barred: tuple[str, ...] = field(default=(), compare=False)  # an agent's, among its link topics
    has_kinds: bool = field(default=False, compare=False)
    is_nats: bool = field(default=False, compare=False)

    @property
    def first_server(self) -> int:
        """Agents spread by their own keys, so that no other's folder changes when one is added."""
        return int(_digest(self.key), 16) % 3 if self.key else 0

    @property
    def is_ours(self) -> bool:
        """Whether its folder starts it. The user's own equipment only gets an identity."""
        return self.role in ("broker", "orchestrator", "observer", "agent")

    @property
    def ships_program(self) -> bool:
        return self.program is not None and self.program.shipped

    @property
    def path(self) -> str:
        if not self.key:
            return self.service
        return f"{AGENTS if self.role == 'agent' else DEVICES}/{self.folder}"

    @property
    def identity(self) -> str:
        """Its certificate's common name, which the broker takes for its user name."""
        if not self.key:
            return self.service
        if len(self.key) <= _STEM_CHARS:
            return f"{self.role}.{self.key}"
        return f"{self.role}.{self.key[:_STEM_CHARS]}.{_digest(self.key)[:16]}"

    @property
    def service(self) -> str:
        if self.number:
            return f"{self.role}-{self.number}"
        return f"{self.role}-{self.folder.lower()}" if self.key else self.role

    @property
    def needs(self) -> tuple[str, ...]:
        """The files of its folder that it runs on, other than a user's program."""
        keys = (CA_CERT, CERT, KEY)
        if self.is_nats:
            return ("start", NATS_CONFIG, USERS, *keys, *(ROUTE + name for name in keys))
        own = {
            "broker": ("start", CONFIG, ACL, CRL),
            "orchestrator": ("start", "ctl", SCENARIO_FILE),
            "observer": ("start", "ctl"),
            "agent": ("start", "ctl", AGENT_FILE),
        }
        return (*own.get(self.role, ()), *keys)


BROKER, ORCHESTRATOR, OBSERVER = Part("broker"), Part("orchestrator"), Part("observer")
METER, HOME_ASSISTANT = Part("meter"), Part("home-assistant")


def all_of(
    scenario: Scenario, folders: Mapping[str, str], programs: ExecCommands, *, nats: bool
) -> list[Part]:
    """Each of the user's topics joins two parts: one writes it, and the other reads it."""
    meters = tuple(scenario.meter_topics)
    numbers = (1, 2, 3) if scenario.orchestrators > 1 else (0,)
    servers = _each(replace(BROKER, is_nats=nats), numbers)
    ours = [*servers, *_each(replace(ORCHESTRATOR, reads=meters), numbers), OBSERVER]
    theirs = [Part("meter", writes=meters)] if meters else []
    for entry, barred in zip(scenario.agents, _ways_back(scenario), strict=True):
        key, device = key_of(entry.id), entry.device
        commands = tuple(device.topics) if device else ()
        sensors = device.readings.values() if device else ()
        readings = tuple(dict.fromkeys(sensor.topic for sensor in sensors))
        agent = Part("agent", key, folders[key], readings, commands, programs.of(entry))
        ours.append(replace(agent, barred=tuple(barred), has_kinds=bool(scenario.totals)))
        if device:
            theirs.append(Part("device", key, folders[key], commands, readings))
    return [*ours, *theirs]


def _ways_back(scenario: Scenario) -> list[list[str]]:
    """For each agent, the topics that go against its one-way links. No repair takes those."""
    graph, names = as_graph(scenario.topology), [entry.id for entry in scenario.agents]
    barred: list[list[str]] = [[] for _ in names]
    if graph.directed:
        arcs = set(one_way_ring(len(names)) if graph.shape else given_links(graph, names))
        for i, j in sorted({(j, i) for i, j in arcs} - arcs):
            for end in (i, j):
                barred[end].append(topics.link(key_of(names[i]), key_of(names[j])))
    return barred


def optional(folders: Mapping[str, str]) -> list[Part]:
    """Every part that a scenario with these agents may have had, and another may lack."""
    agents = [Part("agent", *pair) for pair in folders.items()]
    devices = [Part("device", *pair) for pair in folders.items()]
    central = [*_each(BROKER, range(4)), *_each(ORCHESTRATOR, range(4))]
    return [*central, *agents, *devices, METER, HOME_ASSISTANT]


def _each(part: Part, numbers: Iterable[int]) -> list[Part]:
    return [replace(part, number=number) for number in numbers]


def project_name(cluster: str) -> str:
    """What units and Compose projects start with. Compose allows no capitals."""
    key = key_of(cluster)
    if key == "default":
        return "apportion"
    if key.islower() and len(key) <= _STEM_CHARS:
        return f"apportion-{key}"
    return f"apportion-{key[:_STEM_CHARS].lower()}-{_digest(key)[:8]}"


def assign_folders(keys: Iterable[str], before: Mapping[str, str]) -> dict[str, str]:
    """A folder for each key: the one it had, else one that differs from all in more than case."""
    taken = _WINDOWS_DEVICES | {folder.lower() for folder in before.values()}
    folders = {}
    for key in keys:
        folder, attempts = before.get(key, key), count()
        while key not in before and (folder.lower() in taken or len(folder) > _STEM_CHARS + 9):
            folder = f"{key[:_STEM_CHARS]}-{_digest(f'{key}/{next(attempts)}')[:8]}"
        taken.add(folder.lower())
        folders[key] = folder
    return folders


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
