"""Takes swarm.png from the live example. It needs Chromium and the extra `dev`.

Run it from the root of the checkout: python -m docs.images.make_swarm
"""

import sys
import tempfile
import time
from pathlib import Path

from tests.browser import Served, Tab, chromium
from tests.live import Part

HERE = Path(__file__).parent
RUN = HERE.parents[1] / "examples" / "swarm" / "run.py"
TRADING_SECONDS = 20
WIDTH = 1200


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        swarm = Part([sys.executable, RUN, "--port", 0], Path(folder, "swarm.log"))
        try:
            dashboard = Served.by(swarm)
            dashboard.measures(members=12)
            time.sleep(TRADING_SECONDS)
            tab = Tab(browser, dashboard.url, viewport={"width": WIDTH, "height": 1100})
            tab.reads("#state", "trading")
            tab.plots("#graph", "traces.find(({name}) => name === 'one-way').x.length > 1")
            card = tab.page.locator("#network").bounding_box()
            top = {"x": 0, "y": 0, "width": WIDTH, "height": card["y"] + card["height"] + 10}
            tab.page.screenshot(path=HERE / "swarm.png", clip=top)
            tab.close()
        finally:
            swarm.stop()


if __name__ == "__main__":
    main()
