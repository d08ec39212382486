"""Gathers the members' traces until those of one negotiation are complete."""

from apportion.model.names import key_of
from apportion.protocol.wire.codec import Stamp, decode
from apportion.protocol.wire.control import Trace
from apportion_orchestrator.client.curves import Curves, curves_of
from apportion_orchestrator.control.monitor import Monitor


class Traces:
    """`curves` stand until newer ones are complete, and so outlast a lost connection."""

    def __init__(self) -> None:
        self.curves: Curves | None = None
        self._by_key: dict[str, Trace] = {}
        self._assembled: tuple[Stamp, int] | None = None
        self._changed = False

    def take(self, key: str, payload: bytes) -> None:
        """An empty payload withdraws the agent's trace. Raises Dropped."""
        if payload:
            self._by_key[key] = decode(Trace, payload)
        else:
            self._by_key.pop(key, None)
        self._changed = True

    def reconsider(self) -> None:
        """The plan or the members have changed, so the traces at hand may now be complete."""
        self._changed = True

    def forget(self) -> None:
        self._by_key = {}

    def assemble(self, monitor: Monitor) -> None:
        """Renew `curves`. This costs nothing unless something has changed."""
        if not self._changed:
            return
        self._changed = False
        plan, roster, members = monitor.plan, monitor.roster, monitor.members
        if plan is not None and not plan.traces:
            self.curves = self._assembled = None
            return
        if plan is None or roster is None or roster.layout != plan.layout:
            return
        names = {**{key_of(name): name for name in roster.missing}, **members}
        # Later revisions may have gone without the replicator, and so without traces.
        latest = max(self._by_key.values(), key=_negotiation_of, default=None)
        for key in self._by_key.keys() - names.keys():
            if latest and _negotiation_of(self._by_key[key]) < _negotiation_of(latest):
                del self._by_key[key]
        if latest is None or _negotiation_of(latest) == self._assembled:
            return
        if latest.members is None:  # the first release's: only the roster tells who took part
            took_part = members if latest.plan == plan.stamp else {}
        else:
            keys = {
                k for k, t in self._by_key.items() if _negotiation_of(t) == _negotiation_of(latest)
            }
            ordered = [*(key for key in names if key in keys), *sorted(keys - names.keys())]
            whole = len(keys) == latest.members
            took_part = {key: names.get(key, key) for key in ordered} if whole else {}
        if curves := curves_of(took_part, self._by_key):
            self.curves, self._assembled = curves, _negotiation_of(latest)


def _negotiation_of(trace: Trace) -> tuple[Stamp, int]:
    return trace.plan, trace.revision
