"""What an outsider can tell of three orchestrators from their beats."""

from apportion.model.result import RedundancyResult, ReplicaState
from apportion.model.scenario import REPLICAS
from apportion.protocol.wire.election import ReplicaBeat

APART_SECONDS = 1.2  # the most between two beats of a running replica
QUIET_SECONDS = 2.5


class ReplicaBeats:
    def __init__(self) -> None:
        self._heard: dict[int, tuple[ReplicaBeat, float]] = {}

    def take(self, beat: ReplicaBeat, now: float) -> None:
        """One that is heard again or late, as through a second server, is no news."""
        last, _ = self._heard.get(beat.replica, (None, now))
        if last is None or last.incarnation != beat.incarnation or last.number < beat.number:
            self._heard[beat.replica] = (beat, now)

    def recent(self, now: float) -> dict[int, ReplicaBeat]:
        return {k: beat for k, (beat, at) in self._heard.items() if now - at < QUIET_SECONDS}

    def acting(self, now: float) -> ReplicaBeat | None:
        """Of two that are heard to act within a moment, the later one has the higher term."""
        acting = [beat for beat in self.recent(now).values() if beat.role == "acting"]
        return max(acting, key=lambda beat: beat.term, default=None)

    def result(self, now: float, *, beating: bool = True) -> RedundancyResult:
        """Unless the orchestrator is `beating`, none acts, whatever its last beat said."""
        beats, acting = self.recent(now), self.acting(now)
        if acting is not None and not beating:
            if now - self._heard[acting.replica][1] > APART_SECONDS:
                del beats[acting.replica]
            acting = None
        elif acting is not None:  # one that was deposed has said nothing since
            beats = {k: v for k, v in beats.items() if v.role != "acting" or v is acting}
        digests = [beat.digest for beat in beats.values()]

        def state_of(replica: int) -> ReplicaState:
            beat = beats.get(replica)
            if acting is not None and replica in (acting.replica, *acting.standby):
                return "acting" if replica == acting.replica else "standby"
            if beat is None:
                return "absent"
            return "differs" if len(digests) > digests.count(beat.digest) == 1 else "waiting"

        return RedundancyResult(
            replicas=[state_of(replica) for replica in range(1, REPLICAS + 1)],
            away=sorted(replica for replica, beat in beats.items() if beat.away),
        )
