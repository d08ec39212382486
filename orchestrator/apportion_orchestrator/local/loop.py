"""An event loop that keeps quiet about a harmless race in the MQTT client.

aiomqtt starts to watch a socket one turn of the loop after it has something to write. If the
broker went away in between, asyncio would print a traceback. The connection reports that loss.
"""

import asyncio
import errno
from collections.abc import Coroutine
from typing import Any, TypeVar

_T = TypeVar("_T")


def run_loop(main: Coroutine[Any, Any, _T]) -> _T:
    """Like `asyncio.run`."""
    with asyncio.Runner() as runner:
        runner.get_loop().set_exception_handler(_on_error)
        return runner.run(main)


def _on_error(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    error = context.get("exception")
    closed = isinstance(error, OSError) and error.errno == errno.EBADF
    if not (closed and "add_writer" in context["message"]):
        loop.default_exception_handler(context)
