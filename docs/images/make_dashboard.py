"""Takes dashboard.png from a simulated garage. It needs Chromium and the extra `dev`.

Run it from the root of the checkout: python -m docs.images.make_dashboard
"""

import contextlib
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from apportion_broker import Broker
from tests.browser import Tab, chromium, serve
from tests.garages import site
from tests.live import APPORTION, LiveCluster

HERE = Path(__file__).parent
WIRING = [
    {"id": "van", "phases": ["L1", "L2", "L3"]},
    {"id": "hybrid", "phases": ["L1"]},
    *({"id": f"bay{k}", "phases": ["L2"], "group": "sub"} for k in (1, 2, 3)),
    {"id": "visitor", "phases": ["L3"]},
]
TYPED = ("oven", "visitor", "oven", "visitor")
SECONDS_AT_EACH = 12


@contextlib.contextmanager
def running_garage() -> Iterator[tuple[LiveCluster, Callable[[str], object]]]:
    """The cluster, and the garage's keyboard."""
    scenario = site(WIRING, 50, sub=16, defaults={"rotate": 300}).model_dump(exclude_unset=True)
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker() as broker,
        LiveCluster(broker, Path(folder)) as cluster,
    ):
        command = (*APPORTION, "garage", cluster.write("site.json", scenario))
        garage = cluster.spawn("garage", *command, stdin=subprocess.PIPE, bufsize=0)
        cluster.launch(scenario, [entry["id"] for entry in WIRING])
        cluster.reaches(state="settled")
        with garage.process.stdin as keyboard:
            yield cluster, lambda line: keyboard.write(f"{line}\n".encode())


def main() -> None:
    with running_garage() as (cluster, enter), chromium() as browser:
        tab = Tab(browser, serve(cluster).url, viewport={"width": 1400, "height": 900})
        time.sleep(SECONDS_AT_EACH)
        for line in TYPED:
            enter(line)
            time.sleep(SECONDS_AT_EACH)
        tab.reads("#headline", "All is well")
        bottom = tab.page.locator("#method").bounding_box()["y"]
        clip = {"x": 0, "y": 0, "width": 1400, "height": bottom}
        tab.page.screenshot(path=HERE / "dashboard.png", full_page=True, clip=clip)


if __name__ == "__main__":
    main()
