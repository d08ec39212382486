"""Takes dashboard.png from a live cluster. It needs Chromium and the extra `dev`.

Run it from the root of the checkout: python -m docs.images.make_dashboard
"""

import tempfile
import time
from pathlib import Path

import yaml

from apportion_broker import Broker
from tests.browser import Tab, chromium, serve
from tests.live import LiveCluster

HERE = Path(__file__).parent
EXAMPLE = HERE.parents[1] / "examples" / "paper-quadratic-6.yaml"
TOTALS = (2300, 2600, 2050, 2900)
SECONDS_AT_EACH = 4


def main() -> None:
    scenario = yaml.safe_load(EXAMPLE.read_text())
    scenario |= {"unit": "kW", "replicator": {"rounds": 20}, "grace": 30}
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker() as broker,
        LiveCluster(broker, Path(folder)) as cluster,
        chromium() as browser,
    ):
        cluster.launch(scenario)
        cluster.reaches(state="settled")
        dashboard = serve(cluster)
        dashboard.measures(stale=0)
        for total in TOTALS:
            time.sleep(SECONDS_AT_EACH)
            cluster.recorder.publish("total/set", str(total))
            status = cluster.reaches(state="settled", total=total)
        tab = Tab(browser, dashboard.url, viewport={"width": 1400, "height": 900})
        tab.reads("#negotiation-note", f"revision {status['revision']}:")
        tab.counts("#history-legend li", len(scenario["agents"]))
        tab.page.screenshot(path=HERE / "dashboard.png", full_page=True)


if __name__ == "__main__":
    main()
