"""The orchestrator's memory, of which each of three replicas keeps a copy.

The memory is small, so it is sent whole and there is no log. Of two copies, the one with the higher
term and serial is the later. A change is *agreed* once a second replica has saved it. Whoever is
elected next has that copy or a later one, since it needs the backing of one of the two, or is one.
"""

import math

from apportion.protocol.machine import Outbox, Save
from apportion.protocol.wire.election import ReplicaBeat
from apportion.protocol.wire.stored import OrchestratorMemory


def version_of(memory: OrchestratorMemory) -> tuple[int, int]:
    return memory.term, memory.serial


class ReplicatedMemory:
    def __init__(self, saved: OrchestratorMemory, grace: float, out: Outbox) -> None:
        self.term = max(saved.term, saved.led)  # the highest known, and ours while we act
        self.kept = saved.model_copy(update={"led": 0})
        self.sound_until = -math.inf  # not what a new process finds: its file may be of any age
        self._grace, self._out = grace, out
        self._proposed: list[OrchestratorMemory] = []  # by us, and not agreed yet

    @property
    def latest(self) -> OrchestratorMemory:
        return self._proposed[-1] if self._proposed else self.kept

    def take(self, memory: OrchestratorMemory) -> None:
        """Keep a later copy. It is saved before any beat tells of it."""
        if version_of(memory) > version_of(self.kept):
            self.kept, self.term = memory, max(self.term, memory.term)
            self._save()

    def follow(self, beat: ReplicaBeat, asked_at: float) -> None:
        """Learn from a replica that had heard the beat which we sent at `asked_at`."""
        if beat.memory is not None and version_of(beat.memory) > version_of(self.kept):
            self.take(beat.memory)
            if not beat.sound:
                self.sound_until = -math.inf
        if beat.role == "acting" and version_of(self.kept) == beat.version:
            self.sound_until = asked_at + self._grace

    def lead(self, memory: OrchestratorMemory, above: int) -> None:
        """Propose a memory under a new term. That is saved first, so that it is not used again."""
        self.term, self._proposed = max(self.term, above) + 1, []
        self._save()
        self.propose(memory)

    def propose(self, memory: OrchestratorMemory) -> None:
        self._proposed.append(memory.model_copy(update={"term": self.term}))

    def confirm(self, beat: ReplicaBeat, now: float) -> bool:
        """While we act, note what another replica has. Returns whether more is agreed now."""
        if beat.version > version_of(self.latest):  # from before a majority lost its state
            self.lead(self.latest, beat.version[0])
        agreed = [memory for memory in self._proposed if version_of(memory) == beat.version]
        if agreed:
            self.take(agreed[0])
            self._proposed = [m for m in self._proposed if m.serial > self.kept.serial]
        if self.kept.term == self.term:
            self.sound_until = now + self._grace
        return bool(agreed)

    def step_down(self) -> None:
        """What nobody has confirmed was never acknowledged, and is dropped."""
        self._proposed = []

    def _save(self) -> None:
        self._out.add(Save(self.kept.model_copy(update={"led": self.term}).encode(), vital=True))
