"""Start a broker, the dashboard, the orchestrator and a dozen robots, each as its own process.

All listen on loopback only. Ctrl-C ends them. The dashboard needs the extra `ui`.
"""

import argparse
import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from robot import NAMES

HERE = Path(__file__).parent
APPORTION = ("-m", "apportion_orchestrator")
PATIENCE_SECONDS = 30

Process = subprocess.Popen[str]


def start(stage: list[Process], *arguments: str | Path) -> None:
    """In a session of its own, so that Ctrl-C reaches only us, and we can end them in order."""
    command = [sys.executable, *arguments]
    stage.append(
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True)
    )


def serve(stage: list[Process], *arguments: str) -> str:
    """Start a server, and return the URL that it prints once it is ready."""
    start(stage, *APPORTION, *arguments)
    output = stage[-1].stdout
    if not (url := output and output.readline().strip()):
        sys.exit(f"the {arguments[0]} did not start")
    return url


def stop(stage: list[Process]) -> None:
    for process in stage:
        process.terminate()
    for process in stage:
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(PATIENCE_SECONDS)
        process.kill()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", default="8080", help="the dashboard's; 0 takes a free one")
    port = parser.parse_args().port
    stopped: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: stopped.append(received))
    broker: list[Process] = []
    services: list[Process] = []
    robots: list[Process] = []
    try:
        os.environ["APPORTION_BROKER"] = url = serve(broker, "broker", "--port", "0")
        page = serve(services, "dashboard", "--port", port, "--control")
        start(services, *APPORTION, "orchestrate", HERE / "swarm.yaml")
        for name in NAMES:
            start(robots, HERE / "robot.py", name)
        print(f"The swarm runs until Ctrl-C. See it at {page}", flush=True)
        print(f"Other commands reach it with: --broker {url}", flush=True)
        while not stopped:  # the swarm goes on without a robot that dies
            if any(process.poll() is not None for process in broker + services):
                sys.exit("the broker, the dashboard or the orchestrator has ended")
            time.sleep(0.2)
    finally:
        for stage in (services, robots, broker):
            stop(stage)


if __name__ == "__main__":
    main()
