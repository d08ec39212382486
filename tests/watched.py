"""A simulated cluster with a watcher, and the views that are fed from its snapshot."""

import random
from types import SimpleNamespace

from apportion_orchestrator.client.snapshot import Snapshot
from apportion_orchestrator.client.watcher import Watcher
from apportion_orchestrator.recording.writer import RecordingWriter
from apportion_orchestrator.simulator.hosts import Host
from apportion_orchestrator.views.dashboard.page_state import PageState
from apportion_orchestrator.views.screen import frame
from tests.fleets import Fleet, robots
from tests.garages import Played, site
from tests.simulated import settled


class Watched:
    def __init__(self, scenario=None, *, cluster=None):
        self.cluster = cluster = cluster or settled(scenario)
        self.watcher = Watcher(cluster.incarnation(), traces=True)
        self.host = Host("watcher", cluster.clock, cluster.broker, cluster.rng)
        self.host.boot(self.watcher)
        self.snapshot = Snapshot(self.watcher, "default")
        self.writer = RecordingWriter(self.snapshot)
        self.page_state = PageState(self.snapshot, str(id(self)), "mqtt://broker")
        self.first = self.after(2)

    def after(self, seconds):
        """The lines that a recording gains meanwhile."""
        lines = []
        for _ in range(round(seconds / 0.2)):
            self.cluster.clock.run(0.2)
            self.snapshot.look(self.cluster.clock.now)
            self.page_state.refresh(self.cluster.clock.now)
            lines += self.writer.lines()
        return lines

    def told(self, seconds):
        return [line.text for line in self.after(seconds) if line.type == "event"]

    def screen(self, columns=80, lines=24):
        return [row.text for row in frame(self.snapshot, columns, lines)]


def watched_swarm(hears, total=100, **settings):
    """Robots r0, r1, ... with reported links. Each hears those in its entry of `hears`."""
    agents = robots(len(hears))
    agents = [a.model_copy(update={"hears": h}) for a, h in zip(agents, hears, strict=True)]
    fleet = Fleet(agents, total, topology={"reported": True}, **settings)
    fleet.start()
    return Watched(cluster=fleet)


def watched_garage(first="c1"):
    """L1 of the fuse holds the first car at 14 A, the second takes 10 A, and the third is away."""
    wiring = [{"id": first, "phases": ["L1"]}, {"phases": ["L2"]}, {"phases": ["L3"]}]
    played = Played(site(wiring, 40))
    played.garage.switch("main/L1", 26)
    for key, wanted in zip(played.garage.chargers, (16, 10), strict=False):
        played.garage.park(key, wanted)
    played.run(40)
    parts = {"clock": played.clock, "broker": played.broker, "rng": random.Random(0)}
    return played, Watched(cluster=SimpleNamespace(**parts, incarnation=lambda: "0000abcd"))


def watched_trio(hosts):
    """The watcher knows only the first server."""
    return Watched(cluster=hosts)


def stalled_ring():
    """Five robots, of which a cut has shown r3 to have no link that works."""
    fleet = Fleet(robots(5), 200, topology="ring").begin()
    watched = Watched(cluster=fleet)
    fleet.blocked |= {arc for name in fleet.agents for arc in (("r3", name), (name, "r3"))}
    fleet.send("total/set", "100")
    watched.first += watched.after(8)
    return watched
