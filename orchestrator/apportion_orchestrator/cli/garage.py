"""Play a scenario's chargers, cars and meters on a broker, to try a site without hardware.

It takes the commands and sends the readings that the scenario names, and prints the currents. Type
`oven`, a charger's id, `mute meter` or `mute ID` to make something happen. The last charger starts
with no car, and the first car takes only 10 A.

Its readings are false, so never give it the broker of a real site.
"""

import argparse
import contextlib
import os
import signal
import threading
from collections.abc import Callable
from functools import partial

from apportion_orchestrator.cli.options.connection import add_connection_options, connection_from
from apportion_orchestrator.cli.options.scenario import add_scenario_options, scenario_from


def configure(parser: argparse.ArgumentParser) -> None:
    add_scenario_options(parser)
    parser.add_argument(
        "--traffic", action="store_true", help="cars come, taper and leave by themselves"
    )
    add_connection_options(parser)


def main(args: argparse.Namespace) -> int:
    import asyncio

    from apportion.protocol.machine import Change
    from apportion.runtime.driver import Driver, leave_on_signals
    from apportion_orchestrator.simulator.garage_console import ConsoleGarage

    say = partial(print, flush=True)
    garage = ConsoleGarage(scenario_from(args), args.file, say, traffic=args.traffic)
    endpoint, cluster = connection_from(args)

    async def play() -> None:
        driver, loop = Driver(garage, endpoint, cluster, label="garage"), asyncio.get_running_loop()
        leave_on_signals([driver])
        _follow_keyboard(
            lambda line: loop.call_soon_threadsafe(driver.post, Change({"line": line}))
        )
        await driver.run()

    asyncio.run(play())
    score = garage.tally()
    energy = ", ".join(f"{name} {used / 3600:.2f}" for name, used in score.energy.items())
    say(f"Charged, in Ah: {energy}. Stops: {score.stops}.")
    say(f"Overloaded for {score.overload:.1f} s, apart from the seconds after the load rose.")
    return 0


def _follow_keyboard(take: Callable[[str], object]) -> None:
    """It reads past `sys.stdin`, whose lock would keep the process from ending."""

    def read() -> None:
        with contextlib.suppress(OSError, RuntimeError):  # no keyboard, or the play is over
            while typed := os.read(0, 4096):
                for line in typed.decode(errors="replace").splitlines():
                    take(line)

    signal.signal(signal.SIGTTIN, signal.SIG_IGN)  # or a job in the background would be stopped
    threading.Thread(target=read, daemon=True).start()
