"""Follow a live cluster in the terminal, or as JSON lines when piped.

It only listens, and waits for the broker if that is away. Press q or Ctrl-C to stop.
"""

import argparse
import contextlib
import logging
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from apportion_orchestrator.cli.options.connection import add_connection_options, connection_from

if TYPE_CHECKING:
    from apportion.runtime.endpoint import Endpoint
    from apportion_orchestrator.recording.lines import Recorder
    from apportion_orchestrator.views.terminal import Terminal

LOOK_SECONDS = 0.2


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--record",
        type=Path,
        metavar="FILE",
        help="also save the JSON lines to a new file, which `apportion plot` draws",
    )
    parser.add_argument("--json", action="store_true", help="print JSON lines on a terminal too")
    add_connection_options(parser)


def main(args: argparse.Namespace) -> int:
    import asyncio

    from apportion_orchestrator.recording.lines import Recorder
    from apportion_orchestrator.views.terminal import Terminal

    endpoint, cluster = connection_from(args)
    endpoint.ssl_context()  # refuse bad files before a recording is begun
    with contextlib.ExitStack() as cleanup:
        recorder = terminal = None
        if args.record is not None:
            recorder = cleanup.enter_context(contextlib.closing(Recorder(args.record)))
        if sys.stdout.isatty() and not args.json and os.environ.get("TERM") != "dumb":
            logging.getLogger("apportion").setLevel(logging.CRITICAL)  # the screen says it
            terminal = cleanup.enter_context(Terminal())
        asyncio.run(_follow(endpoint, cluster, terminal, recorder))
    return 0


async def _follow(
    endpoint: "Endpoint", cluster: str, terminal: "Terminal | None", recorder: "Recorder | None"
) -> None:
    import asyncio
    import time

    from apportion.protocol.presence import new_incarnation
    from apportion.runtime.driver import Driver, leave_on_signals, now
    from apportion_orchestrator.client.snapshot import Snapshot
    from apportion_orchestrator.client.watcher import Watcher
    from apportion_orchestrator.recording.writer import RecordingWriter
    from apportion_orchestrator.views.screen import frame

    watcher = Watcher(new_incarnation(), traces=True)
    snapshot = Snapshot(watcher, cluster)
    writer = RecordingWriter(snapshot)
    driver = Driver(watcher, endpoint, cluster, label="watch")
    leave_on_signals([driver])
    running = asyncio.create_task(driver.run())
    epoch = time.time() - now()  # so that times never run backwards
    try:
        while True:
            last = running.done()
            snapshot.look(round(epoch + now(), 3), driver.trouble)
            text = "".join(line.encode() for line in writer.lines(last=last))
            if recorder is not None:
                recorder.write(text)
            if terminal is None:
                print(text, end="", flush=True)
            else:
                terminal.show(frame(snapshot, *terminal.size, _footnote(recorder)))
                if terminal.quit_pressed():
                    driver.leave()
            if last:
                return
            await asyncio.wait([running], timeout=LOOK_SECONDS)
    finally:
        driver.halt()
        await running


def _footnote(recorder: "Recorder | None") -> str:
    if recorder is None:
        return "q quits"
    return f"q quits   recording, {recorder.size / 2**20:.1f} MiB: {recorder.path}"
