"""Keeps Home Assistant's device true, as a state machine beside the orchestrator.

It has a connection of its own, so that its will can say `offline` and no trouble of its own reaches
the cluster. A will is lost if the broker dies too, and the broker may then return with an old
`online`. So no value is retained. Values are repeated instead, and Home Assistant lets them expire.

Home Assistant removes an entity only when told to, and only one that it has discovered since it
started. So we remember what it may know. When it next starts, whatever is gone is announced once
more, and removed again.

Of three orchestrators, only the one that acts may have a will, or the death of another would hide
the device. A will is given on connecting, so we connect anew when a term begins or ends.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated

from pydantic import Field

from apportion.protocol import machine as m
from apportion.protocol.wire import topics
from apportion.protocol.wire.codec import Dropped, decode, encode_number
from apportion.protocol.wire.stored import Memory
from apportion_orchestrator.views.home_assistant import discovery
from apportion_orchestrator.views.home_assistant.discovery import Description, Platform
from apportion_orchestrator.views.home_assistant.entities import Entity, Values

LOOK_SECONDS = 0.25
REPEAT_SECONDS = 3.0  # three times before a value expires
SUBSCRIBE_SECONDS = 1.0  # for Home Assistant to subscribe to what it has just discovered
ECHO_SECONDS = 10.0
MAX_GONE = 1000

_ONLINE, _OFFLINE = b"online", b"offline"
_WILL = m.Publish(discovery.AVAILABLE, _OFFLINE, qos=1, retain=True)
_Path = Annotated[str, Field(pattern=r"^[A-Za-z0-9_/-]{1,220}$")]


class KnownEntities(Memory):
    """The entities that Home Assistant may know. Copies are joined, so none needs a serial."""

    digest: str = "none"
    serial: int = 0
    entities: dict[_Path, Platform]


class DiscoveryPublisher:
    def __init__(
        self,
        description: Description,
        look: Callable[[], Values | None],
        incarnation: str,
        *,
        prefix: str = discovery.DEFAULT_PREFIX,
        saved: KnownEntities | None = None,
        replicated: bool = False,
    ) -> None:
        """A `replicated` one runs beside one of three orchestrators."""
        self.client_id = f"apportion-{incarnation}"
        self.will = None if replicated else _WILL
        self._replicated = replicated
        self.deadline = math.inf
        self.out = m.Outbox()
        self._description, self._look = description, look
        self._config_name = discovery.config_topic(prefix, description.cluster)
        self._config = topics.outside(self._config_name)
        self._birth = topics.outside(discovery.birth_topic(prefix))
        self.subscriptions = [discovery.MEMORY, discovery.AVAILABLE, self._config, self._birth]
        self._known = dict(saved.entities) if saved else {}
        self._connected = False
        self._has_spoken = False  # until it has, its orchestrator may be a twin that must stop
        self._reborn = False  # Home Assistant has started since the last announcement
        self._start_over()

    def _start_over(self) -> None:
        self._announced: list[Entity] | None = None
        self._sent: Values = {}
        self._said: bytes | None = None  # on AVAILABLE
        self._repeat_at = self._echo_due = math.inf

    def describe(self, unit: str | None, resolution: float | None) -> None:
        """A reload may change these."""
        description = replace(self._description, unit=unit, resolution=resolution)
        if description != self._description:
            self._description, self._announced = description, None

    def handle(self, event: m.Event, now: float) -> list[m.Effect]:
        match event:
            case m.Connected() | m.Disconnected():
                self._connected = isinstance(event, m.Connected)
                self._start_over()
            case m.Received():
                try:
                    self._on_message(event)
                except Dropped as dropped:
                    self.out.drop(event.topic, dropped, now)
            case m.Tick():
                self.deadline = now + LOOK_SECONDS
                if self._connected:
                    self._follow(self._look(), now)
            case m.Leave():
                self._show(None, now)
                self.out.add(m.Stop())
        return self.out.drain()

    def _on_message(self, message: m.Received) -> None:
        topic, payload = message.topic, message.payload
        if topic == self._birth:
            if payload == _ONLINE and not message.retained:
                self._announced, self._reborn = None, True
        elif topic == self._config:
            if not payload:  # deleting one entity in Home Assistant clears them all
                self._announced = None
            elif not message.retained:
                self._echo_due = math.inf
        elif topic == discovery.AVAILABLE:
            if self._said == _ONLINE != payload:  # such as the late will of an old connection
                self._said = None
        elif message.retained and payload:
            known = decode(KnownEntities, payload).entities | self._known
            if known != self._known:
                self._known, self._announced = known, None

    def _follow(self, values: Values | None, now: float) -> None:
        will = None if self._replicated and values is None else _WILL
        # A term ends with a word of our own first, since a clustered broker may lose a will.
        if will is self.will or (will is None and self._said == _ONLINE):
            self._show(values, now)
            return
        self.will, self._connected, self._has_spoken = will, False, False
        self.out.add(m.Reconnect())

    def _show(self, values: Values | None, now: float) -> None:
        if values is None:
            self._sent = {}
            if self._has_spoken:
                self._say(_OFFLINE)
            return
        self._has_spoken = True
        if list(values) != self._announced:
            self._announce(list(values), now)
        if now >= self._repeat_at:
            self._sent, self._repeat_at = {}, now + REPEAT_SECONDS
        for entity, value in values.items():
            if entity not in self._sent or value != self._sent[entity]:
                self._send(entity, value)
        self._sent = values
        self._say(_ONLINE)  # last, so that no old value shows in between
        if now >= self._echo_due:
            self._echo_due = math.inf
            self.out.warn(
                f"the broker does not pass on {self._config_name}: its access rules (ACL) "
                "probably deny us that topic, and then no device appears"
            )

    def _send(self, entity: Entity, value: float | str | None) -> None:
        if value is not None:
            payload = value.encode() if isinstance(value, str) else encode_number(value)
            self.out.add(m.Publish(discovery.value_topic(entity.path), payload))
        if value is None or self._sent.get(entity) is None:
            word = _OFFLINE if value is None else _ONLINE
            self.out.add(m.Publish(discovery.available_topic(entity.path), word))

    def _say(self, word: bytes) -> None:
        if word != self._said:
            self._said = word
            self.out.add(m.Publish(discovery.AVAILABLE, word, qos=1, retain=True))

    def _announce(self, entities: list[Entity], now: float) -> None:
        shown = {entity.path: discovery.PLATFORMS[entity.kind] for entity in entities}
        gone = dict([item for item in self._known.items() if item[0] not in shown][-MAX_GONE:])
        self._remember(gone | shown)  # first, so that a crash leaves nothing unaccounted for
        encode = self._description.encode
        if gone and self._reborn:
            self.out.add(m.Publish(self._config, encode(entities, gone, revived=True), qos=1))
        if gone:
            self.out.add(m.Publish(self._config, encode(entities, gone), qos=1))
        self.out.add(m.Publish(self._config, encode(entities, {}), qos=1, retain=True))
        if gone and self._reborn:
            self._remember(shown)
        self._announced, self._reborn, self._said = entities, False, None
        self._repeat_at, self._echo_due = now + SUBSCRIBE_SECONDS, now + ECHO_SECONDS

    def _remember(self, known: dict[str, Platform]) -> None:
        memory = KnownEntities(entities=known)
        self._known = known
        self.out.add(m.Save(memory.encode()))
        self.out.retain(discovery.MEMORY, memory)
