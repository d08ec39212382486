"""Check that one agent's node, or the orchestrator, is alive and reaches the broker.

Exits with status 0 on hearing its heartbeat, on any of the broker's servers. It needs to read only
that part's `beat` topic, and publishes nothing, so the part's own credentials are enough. Of three
orchestrators it says which acts, and whether redundancy is intact. `status` tells whether shares
are set. It warns of certificates that expire within 30 days, and still exits with 0.
"""

import argparse
import logging
from collections.abc import Callable
from typing import TYPE_CHECKING

from apportion.model.errors import ClusterError, InputError
from apportion_orchestrator.cli.options import values
from apportion_orchestrator.cli.options.connection import add_connection_options, connection_from

if TYPE_CHECKING:
    from apportion_orchestrator.client.liveness import BeatListener


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "id", nargs="?", type=values.name, metavar="ID", help="an agent (default: the orchestrator)"
    )
    parser.add_argument(
        "--feed", action="store_true", help="also fail if the feed, or a group's meter, is stale"
    )
    parser.add_argument(
        "--replica",
        type=int,
        choices=(1, 2, 3),
        metavar="N",
        help="check this one of three orchestrators, whether or not it acts",
    )
    parser.add_argument(
        "--intact",
        action="store_true",
        help="also fail unless redundancy is intact, or becomes so before the timeout",
    )
    values.add_timeout_option(parser, 10.0, "how long to listen; beats are at most 5 s apart")
    add_connection_options(parser)


def main(args: argparse.Namespace) -> int:
    if args.feed and args.id is not None:
        raise InputError("--feed: only the orchestrator reads the meter, so give no ID")
    if args.intact and args.id is not None:
        raise InputError("--intact: it is about the three orchestrators, so give no ID")
    if args.replica and (args.id is not None or args.feed or args.intact):
        raise InputError("--replica: it checks one process, so give no ID, --feed or --intact")
    if args.replica:
        return _check_replica(args)
    return _check_orchestrator(args) if args.id is None else _check_node(args)


def _check_node(args: argparse.Namespace) -> int:
    from apportion.model.names import key_of
    from apportion.protocol.wire import topics
    from apportion_orchestrator.client.liveness import BeatListener

    who, listener = (
        f"the node of {args.id}",
        BeatListener(topics.agent(key_of(args.id), topics.BEAT)),
    )
    _listen(args, listener, lambda _: listener.beat is not None)
    if listener.beat is None:
        raise _no_sign(args, who, listener.trouble)
    print(f"{who} is alive")
    return 0


def _check_replica(args: argparse.Namespace) -> int:
    from apportion.protocol.wire import topics
    from apportion_orchestrator.client.liveness import BeatListener

    who = f"replica {args.replica}"
    listener = BeatListener(topics.replica_beat(args.replica))
    if not listener.beats.recent(
        _listen(args, listener, lambda at: bool(listener.beats.recent(at)))
    ):
        raise _no_sign(args, who, listener.trouble)
    print(f"{who} is alive")
    return 0


def _check_orchestrator(args: argparse.Namespace) -> int:
    from apportion.model.result import FeedResult
    from apportion.protocol.wire import topics
    from apportion_orchestrator.client import replicas
    from apportion_orchestrator.client.explain import feed_in_words
    from apportion_orchestrator.client.liveness import BeatListener

    listener = BeatListener(topics.orchestrator(topics.BEAT), with_replicas=True)

    def enough(time: float) -> bool:
        if listener.beat is None or not listener.has_heard_all(time):
            return False
        told = listener.redundancy(time)
        return told is None or (told.intact if args.intact else told.acting is not None)

    redundancy = listener.redundancy(_listen(args, listener, enough))
    if (beat := listener.beat) is not None:
        print("the orchestrator is alive")
    if redundancy is not None:
        print(f"redundancy: {replicas.in_words(redundancy)}")
    if beat is None:
        why = listener.trouble
        if redundancy is not None and replicas.having(redundancy, "waiting", "differs"):
            why = replicas.why_none_acts(redundancy)
        raise _no_sign(args, "the orchestrator", why)
    if beat.feed is not None:
        print(f"feed: {feed_in_words(FeedResult(**dict(beat.feed)))}")
    elif args.feed and not beat.meters:
        raise ClusterError(f"--feed: the scenario of cluster {_cluster(args)!r} has no feed")
    for row, meter in beat.meters.items():
        read = FeedResult(age=meter.age, stale=meter.stale, trouble=meter.trouble)
        other = "" if meter.other is None else f"; other load {meter.other:.4g} of {meter.fuse:g}"
        print(f"meter of {row}: {feed_in_words(read, 'its `stale_max`')}{other}")
    if args.intact and redundancy is None:
        raise ClusterError(
            f"--intact: cluster {_cluster(args)!r} has one orchestrator, or the broker's access "
            f"rules (ACL) deny us {topics.REPLICA_BEATS}"
        )
    unfed = args.feed and any(each and each.stale for each in (beat.feed, *beat.meters.values()))
    exposed = args.intact and redundancy is not None and not redundancy.intact
    return 1 if unfed or exposed else 0


def _listen(
    args: argparse.Namespace, listener: "BeatListener", enough: Callable[[float], bool]
) -> float:
    import asyncio

    from apportion.protocol.wire.control import named_as
    from apportion.runtime.certificates import expiring
    from apportion_orchestrator.client import expiry
    from apportion_orchestrator.client.liveness import listen

    endpoint, cluster = connection_from(args)
    time = asyncio.run(listen(listener, endpoint, cluster, args.timeout, enough))
    who = "the orchestrator" if args.id is None else f"agent {args.id}"
    told = named_as(who, listener.beat.expiring if listener.beat else {})
    own, replicas = expiring(endpoint, listener.shown), listener.beats.recent(time).values()
    for warning in expiry.warnings(own, replicas, told, listener.expiring):
        logging.getLogger("apportion").warning("warning: %s", warning)
    return time


def _no_sign(args: argparse.Namespace, who: str, why: str) -> ClusterError:
    return ClusterError(
        f"no sign of life from {who} of cluster {_cluster(args)!r} in {args.timeout:g} s: {why}"
    )


def _cluster(args: argparse.Namespace) -> str:
    from apportion.runtime.endpoint import cluster_from

    return cluster_from(args.cluster)
