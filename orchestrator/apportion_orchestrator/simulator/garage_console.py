"""The garage of `apportion garage`: it takes words from the keyboard, and prints its currents."""

from collections import deque
from collections.abc import Callable

from apportion.model.names import key_of
from apportion.model.scenario import Scenario
from apportion.model.wording import did_you_mean, quote
from apportion.protocol import machine as m
from apportion.protocol.wire import topics
from apportion_orchestrator.simulator.garage import METER, TOLERANCE, Garage, start_traffic

BUILDING, OVEN = 0.2, 0.3  # as parts of the main fuse
SMALL_CAR = 10.0
STAY_SECONDS = 300.0
WORDS = (
    "Type `oven` to switch it, a charger's id to plug or unplug its car, and `mute meter` or "
    "`mute ID` to silence one or bring it back."
)


class ConsoleGarage(Garage):
    def __init__(
        self, scenario: Scenario, source: str, say: Callable[[str], None], *, traffic: bool
    ) -> None:
        super().__init__(scenario, source)
        self._say, self._shown, self._oven = say, "", False
        meters = [group.meter for group in scenario.groups if group.meter]
        self._meters = {topics.outside(t) for e in meters for t in e.topics or [str(e.topic)]}
        self._said: deque[bytes] = deque(maxlen=1000)
        self._cars = {key: charger.agent.max for key, charger in self.chargers.items()}
        for key in list(self._cars)[:1]:
            self._cars[key] = min(self._cars[key], SMALL_CAR)
        for row in self.building:
            self.switch(row, BUILDING * self.rows[row].max)
        if traffic:
            start_traffic(self, STAY_SECONDS)
        else:
            for key in list(self._cars)[:-1]:
                self.park(key, self._cars[key])
        self.on_change = lambda: self.clock.after(0.2, self._show)  # one line for a burst

    @property
    def subscriptions(self) -> list[str]:
        return [*super().subscriptions, *self._meters]

    def handle(self, event: m.Event, now: float) -> list[m.Effect]:
        effects = super().handle(event, now)
        sent = (effect for effect in effects if isinstance(effect, m.Publish))
        self._said += (message.payload for message in sent if message.topic in self._meters)
        match event:
            case m.Connected():
                self._say(f"The garage is open. {WORDS}")
                self.on_change()
            case m.Change({"line": str(line)}) if line.split():
                self._obey(line.split())
            case m.Received(topic, payload) if topic in self._meters and payload not in self._said:
                where = quote(topics.on_broker("", topic))
                return [m.Stop(f"another meter publishes on {where}; never play at a real site")]
        return effects

    def _obey(self, words: list[str]) -> None:
        key = key_of(words[-1])
        if words[:-1] == ["mute"] and key in (*self.chargers, "meter"):
            self.mute ^= {who := key if key in self.chargers else METER}
            self._say(f"{who} {'is silent' if who in self.mute else 'reports again'}")
        elif len(words) == 1 and key in self.chargers:
            self.park(key, 0.0 if self.chargers[key].wanted else self._cars[key])
        elif words == ["oven"] and self.building:
            row, self._oven = list(self.building)[len(self.building) // 2], not self._oven
            self.switch(row, (OVEN if self._oven else -OVEN) * self.rows[row].max)
            self._say(f"the oven on {self.rows[row].id} is {'on' if self._oven else 'off'}")
        else:
            known = did_you_mean(words[-1], [*self.chargers, "oven", "meter"])
            self._say(f"there is no {quote(' '.join(words))}{known}. {WORDS}")

    def _show(self) -> None:
        cars = (
            f"{c.agent.id} {f'{c.draw:g}' if c.wanted else '-'}" for c in self.chargers.values()
        )
        fuses = (
            f"{row.id} {self.load(key):.0f}/{row.max:g}{' OVER' * over}"
            for key, row in self.rows.items()
            if (over := self.load(key) > row.max + TOLERANCE) or key in self.building
        )
        if (line := f"{'  '.join(cars)}  |  {'  '.join(fuses)}") != self._shown:
            self._shown = line
            self._say(f"{self.clock.now:4.0f} s  {line}")
