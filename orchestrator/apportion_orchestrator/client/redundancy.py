"""What an outsider can tell of three orchestrators from their voices."""

from apportion.model.result import RedundancyResult, ReplicaState
from apportion.model.scenario import REPLICAS
from apportion.protocol.wire.election import ReplicaBeat

APART_SECONDS = 1.2  # the most between two voices of a running replica
QUIET_SECONDS = 2.5


class Voices:
    def __init__(self) -> None:
        self._heard: dict[int, tuple[ReplicaBeat, float]] = {}

    def take(self, voice: ReplicaBeat, now: float) -> None:
        """One that is heard again or late, as through a second server, is no news."""
        last, _ = self._heard.get(voice.replica, (None, now))
        if last is None or last.incarnation != voice.incarnation or last.number < voice.number:
            self._heard[voice.replica] = (voice, now)

    def recent(self, now: float) -> dict[int, ReplicaBeat]:
        return {k: voice for k, (voice, at) in self._heard.items() if now - at < QUIET_SECONDS}

    def acting(self, now: float) -> ReplicaBeat | None:
        """Of two that are heard to act within a moment, the later one has the higher term."""
        acting = [voice for voice in self.recent(now).values() if voice.role == "acting"]
        return max(acting, key=lambda voice: voice.term, default=None)

    def electing(self, now: float) -> bool:
        """Whether a majority is within earshot, so that one of it is about to act."""
        return len(self.recent(now)) > REPLICAS // 2

    def result(self, now: float, *, beating: bool = True) -> RedundancyResult:
        """Unless the orchestrator is `beating`, none acts, whatever its last voice said."""
        voices, acting = self.recent(now), self.acting(now)
        if acting is not None and not beating:
            if now - self._heard[acting.replica][1] > APART_SECONDS:
                del voices[acting.replica]
            acting = None
        elif acting is not None:  # one that was deposed has said nothing since
            voices = {k: v for k, v in voices.items() if v.role != "acting" or v is acting}
        digests = [voice.digest for voice in voices.values()]

        def state_of(replica: int) -> ReplicaState:
            voice = voices.get(replica)
            if acting is not None and replica in (acting.replica, *acting.standby):
                return "acting" if replica == acting.replica else "standby"
            if voice is None:
                return "absent"
            return "differs" if len(digests) > digests.count(voice.digest) == 1 else "waiting"

        return RedundancyResult(
            replicas=[state_of(replica) for replica in range(1, REPLICAS + 1)],
            away=sorted(replica for replica, voice in voices.items() if voice.away),
        )
