"""How long to wait for the traces of a cluster that has just settled."""

from apportion_node.round.tracer import TRACES_PER_SECOND

POLL_SECONDS = 0.1
LEAST_TIMEOUT_SECONDS = 30.0


def trace_timeout(agents: int) -> float:
    """Nodes hold their traces back for up to twice the time that the rate limit needs."""
    return LEAST_TIMEOUT_SECONDS + 2 * agents / TRACES_PER_SECOND
