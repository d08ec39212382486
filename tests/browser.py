"""The dashboard for tests: its process, plain requests to it, and its page in Chromium."""

import contextlib
import http.client
import json
import re
import shutil
from importlib.resources import files
from typing import NamedTuple
from urllib.parse import parse_qs

from playwright.sync_api import expect, sync_playwright
from prometheus_client.parser import text_string_to_metric_families

from apportion_orchestrator.views.dashboard.routes import PAGE
from tests.conftest import need
from tests.live import PATIENCE_S, wait_for
from tests.tiers import only_in

MARKUP = "<img src=x onerror=alert(1)>"


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    text: str


class Served:
    """A dashboard on a loopback port."""

    def __init__(self, port, part=None):
        self.port, self.part = port, part
        self.url = f"http://127.0.0.1:{port}/"

    @classmethod
    def by(cls, part):
        """Wait for the URL in the part's log."""
        found = wait_for(lambda: re.search(r"http://127\.0\.0\.1:(\d+)/", part.log), "the URL")
        return cls(int(found[1]), part)

    def ask(self, path, method="GET", body=None, headers=None):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_S)
        with contextlib.closing(connection):
            connection.request(method, path, body, headers or {})
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read().decode())

    def post(self, change, headers=None):
        body = change if isinstance(change, bytes) else json.dumps(change)
        return self.ask(
            "/set", "POST", body, {"Content-Type": "application/json", **(headers or {})}
        )

    def metrics(self):
        """By name, less the prefix. One with a label besides `cluster` maps that label's values."""
        found = {}
        for family in text_string_to_metric_families(self.ask("/metrics").text):
            name = family.name.removeprefix("apportion_")
            for sample in family.samples:
                labels = [value for label, value in sample.labels.items() if label != "cluster"]
                if labels:
                    found.setdefault(name, {})[labels[0]] = sample.value
                else:
                    found[name] = sample.value
        return found

    def measures(self, **expected):
        """Wait until these metrics have these values, and return all."""

        def matching():
            found = self.metrics()
            return all(found.get(name) == value for name, value in expected.items()) and found

        return wait_for(matching, lambda: f"{expected}, not {self.metrics()}")


def serve(cluster, *flags, port=0):
    return Served.by(cluster.start("dashboard", "--port", port, *flags))


@contextlib.contextmanager
def chromium():
    only_in("browser")
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    need(program, "chromium")
    expect.set_options(timeout=1000 * PATIENCE_S)
    with sync_playwright() as playwright:
        arguments = ["--disable-gpu", "--no-proxy-server"]
        browser = playwright.chromium.launch(executable_path=program, args=arguments)
        with contextlib.closing(browser):
            yield browser


@contextlib.contextmanager
def page_of(watched, browser, *, charts, **options):
    """A tab on a simulated cluster, with no server. The charts are slow to load."""
    url = "http://127.0.0.1/"

    def answer(route):
        name, _, query = route.request.url.rpartition("/")[2].partition("?")
        if name == "state":
            state = watched.page_state.to_dict(parse_qs(query).get("held", []), None)
            route.fulfill(json=state | {"time": watched.snapshot.time})
        elif name != "plotly.js":
            route.fulfill(path=PAGE / (name or "index.html"))
        elif charts:
            route.fulfill(path=files("plotly") / "package_data" / "plotly.min.js")

    with contextlib.closing(browser.new_context(**options)) as context:
        context.route(f"{url}**", answer)
        yield Tab(context, url)


class Tab:
    """An open page. `complaints` has its errors, dialogs, reloads and requests to other hosts."""

    def __init__(self, browser, url, withheld=None, **options):
        self.complaints = []
        self.page = page = browser.new_page(**options)
        page.set_default_timeout(1000 * PATIENCE_S)
        page.on("console", lambda line: line.type == "error" and self._complain(line.text))
        page.on("pageerror", lambda error: self._complain(error.stack))
        page.on("dialog", lambda dialog: (self._complain("a dialog"), dialog.dismiss()))
        page.on("request", lambda sent: sent.url.startswith(url) or self._complain(sent.url))
        if withheld:  # before the page loads, or another request may hang as well
            page.route(withheld, lambda _: None)
        page.goto(url, wait_until="domcontentloaded" if withheld else "load")
        page.on("framenavigated", lambda _: self._complain("a reload"))

    def close(self):
        self.page.close()

    def reads(self, selector, text):
        """Wait until the element holds the text."""
        expect(self.page.locator(selector)).to_contain_text(text)

    def counts(self, selector, count):
        expect(self.page.locator(selector)).to_have_count(count)

    def lists(self, *agents):
        """Wait until the table has just these rows of name, share and condition."""
        cells = self.page.locator("#agents :is(.name, .share, .condition)")
        expect(cells).to_have_text([cell for row in agents for cell in row])

    def plots(self, chart, condition):
        """Wait until a JavaScript condition on the chart's `traces` holds."""
        check = f"(chart) => {{ const traces = chart.data; return traces && ({condition}); }}"
        found = self.page.locator(chart)
        wait_for(lambda: found.evaluate(check), f"{condition} in {chart}")

    def _complain(self, text):
        print(f"the page complains: {text}")
        self.complaints.append(text)
