"""Ports for programs that must be told one before they start.

Where a program can bind port 0 and say what it got, a test asks it instead. A port from here stays
bound until this process ends, by a socket that never listens. So Linux gives it to no other test
and to no outgoing connection, and refuses whoever calls. A server that sets SO_REUSEADDR, as all
of ours do, can still listen on it, and again after a restart.
"""

import atexit
import contextlib
import socket
import sys


def reserved_port(count=1):
    """The first of `count` loopback ports in a row."""
    while True:
        with contextlib.ExitStack() as stack:
            first = _hold(0, stack)
            try:
                for port in range(first + 1, first + count):
                    _hold(port, stack)
            except (OSError, OverflowError):  # somebody has one of them
                continue
            if sys.platform == "linux":  # elsewhere, the server could not bind it
                atexit.register(stack.pop_all().close)
            return first


def _hold(port, stack):
    holder = stack.enter_context(socket.socket())
    holder.bind(("127.0.0.1", port))
    # Only now, or the bind would have shared a port that another test holds.
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    return holder.getsockname()[1]
