"""Words the warnings about certificates that expire."""

import time
from collections.abc import Iterable, Mapping

from apportion.model.wording import some
from apportion.protocol.wire.control import named_as
from apportion.protocol.wire.election import ReplicaBeat
from apportion.runtime.certificates import RENEW, date


def warnings(
    own: Mapping[str, int], replicas: Iterable[ReplicaBeat], *told: Mapping[str, int]
) -> list[str]:
    """One for what has expired, and one for what soon will. `own` is what this process knows."""
    theirs = (named_as(f"replica {beat.replica}", beat.expiring) for beat in replicas)
    sources = (*theirs, *told, named_as("this command's identity", own))
    ends: dict[str, int] = {}
    for whose, end in sorted(
        (pair for each in sources for pair in each.items()), key=lambda p: p[1]
    ):
        ends.setdefault(whose, end)  # parts may have different copies of the CA's
    now, texts = time.time(), []
    for past in (True, False):
        if who := [whose for whose, end in ends.items() if (end <= now) == past]:
            what = f"certificate of {who[0]} {'expired' if past else 'expires'}"
            if len(who) > 1:
                verb = "have expired" if past else "expire"
                what = f"certificates of {some(who, 6)} {verb}, the first"
            texts.append(f"the {what} on {date(ends[who[0]])}: {RENEW}")
    return texts
