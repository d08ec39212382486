"""Who of three orchestrators acts, and what they lack, in the words that every view uses."""

from apportion.model.result import RedundancyResult, ReplicaState, Result
from apportion.model.scenario import REPLICAS

_FAULTS: dict[ReplicaState, tuple[str, str]] = {
    "absent": ("is not heard", "are not heard"),
    "differs": ("has another scenario", "have different scenarios"),
    "waiting": ("cannot take over yet", "cannot take over yet"),
}


def having(redundancy: RedundancyResult, *states: ReplicaState) -> list[int]:
    return [k for k, state in enumerate(redundancy.replicas, 1) if state in states]


def has_majority(redundancy: RedundancyResult) -> bool:
    """Whether enough are heard, with one scenario, to elect one of them."""
    return len(having(redundancy, "acting", "standby", "waiting")) > REPLICAS // 2


def outage(result: Result) -> str | None:
    """Why nobody orchestrates, if that is so."""
    if result.orchestrator == "up":
        return None
    if result.redundancy is None:
        return "the orchestrator is down"
    return f"no orchestrator acts: {why_none_acts(result.redundancy)}"


def why_none_acts(redundancy: RedundancyResult) -> str:
    return "a takeover is under way" if has_majority(redundancy) else "there is no majority"


def in_words(redundancy: RedundancyResult) -> str:
    """Whether it is intact, who acts, and what is wrong."""
    acts = "none acts" if redundancy.acting is None else f"replica {redundancy.acting} acts"
    if redundancy.intact:
        return f"intact: {acts}, and {_numbers(having(redundancy, 'standby'))} stand by"
    return f"lost: {'; '.join([acts, *faults(redundancy)])}"


def faults(redundancy: RedundancyResult) -> list[str]:
    # While none acts, all wait: that is no fault of theirs.
    states = [state for state in _FAULTS if state != "waiting" or redundancy.acting]
    found = [fault(redundancy, state) for state in states if having(redundancy, state)]
    if away := redundancy.away:
        found.append(_clause(away, "does not reach every server", "do not reach every server"))
    return found


def fault(redundancy: RedundancyResult, state: ReplicaState) -> str:
    return _clause(having(redundancy, state), *_FAULTS[state])


def _clause(numbers: list[int], of_one: str, of_more: str) -> str:
    if len(numbers) == 1:
        return f"replica {numbers[0]} {of_one}"
    return f"replicas {_numbers(numbers)} {of_more}"


def _numbers(numbers: list[int]) -> str:
    return f"{', '.join(map(str, numbers[:-1]))} and {numbers[-1]}"
