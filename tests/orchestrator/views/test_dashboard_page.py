"""The page, in headless Chromium, against real clusters."""

import contextlib
import re

import pytest
from paho.mqtt.publish import single
from playwright.sync_api import expect

from apportion_broker import Broker
from tests.browser import MARKUP, Tab, chromium, page_of, serve
from tests.live import APPORTION, LiveCluster, agent, equal_agents, scenario
from tests.orchestrator.control.test_redundancy import Hosts
from tests.orchestrator.views.test_overlap_views import garage, robots, showing
from tests.ports import reserved_port
from tests.watched import Watched, stalled_ring, watched_garage, watched_swarm, watched_trio

pytestmark = pytest.mark.browser

CHART_MARKUP = "<b>%{x}<br>&amp;"
FREE, AT_MAX = "the total", "its own max"
PHONE = {"viewport": {"width": 360, "height": 640}, "has_touch": True, "is_mobile": True}


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def cluster(tmp_path):
    with Broker() as broker, LiveCluster(broker, tmp_path) as cluster:
        yield cluster


def opened(browser, dashboard, **options):
    return contextlib.closing(Tab(browser, dashboard.url, **options))


def test_it_follows_a_cluster_and_shows_names_as_text(browser, cluster):
    agents = [agent(MARKUP), agent("b"), agent(CHART_MARKUP, high=12)]
    dashboard = serve(cluster)
    document = scenario(30, agents, topology="path", unit="<i>kW</i>", replicator={})
    cluster.launch(document, [MARKUP, CHART_MARKUP], ["b"])
    with opened(browser, dashboard) as tab:
        page = tab.page
        tab.reads("#headline", "All is well")
        tab.lists((CHART_MARKUP, "10", FREE), (MARKUP, "10", FREE), ("b", "10", FREE))
        tab.reads("#allocated", "30 <i>kW</i>")
        tab.reads("#cost", "300")
        tab.reads("#price", "20")
        expect(page.locator("#control")).to_be_hidden()
        tab.plots("#history", "traces.some(({y}) => y.at(-1) === 10)")

        cluster.recorder.publish("total/set", "52")
        tab.lists((CHART_MARKUP, "12", AT_MAX), (MARKUP, "20", FREE), ("b", "20", FREE))
        tab.reads("#log", "the total changed from 30 to 52")
        tab.plots("#curve-cost", "Math.abs(traces[0].y.at(-1) - (12**2 + 2 * 20**2)) < 1e-6")
        tab.plots("#curve-shares", "traces.at(-1).y.join() === '20,20,12'")
        tab.plots("#curve-fitness", "traces.at(-1).y.join() === '-40,-40,-24'")
        # The 10 is blurred if the start at 0 and the change fall into one slot of time.
        earlier = "(y.includes(10) || y.includes(0))"
        tab.plots("#history", f"traces.some(({{y}}) => {earlier} && y.at(-1) === 12)")
        tab.plots("#trend", "traces.find(({name}) => name === 'total').y.at(-1) === 52")
        tab.plots("#trend", "traces.find(({name}) => name === 'allocated').y.includes(30)")
        tab.reads("#curve-cost", "consensus")
        tab.reads("#negotiation-title", "Negotiation of revision 2")

        cluster.nodes["b"].kill()
        tab.lists(
            ("b", "0", "missing: counted at its fallback"),
            (CHART_MARKUP, "12", AT_MAX),
            (MARKUP, "40", FREE),
        )
        tab.reads("#headline", "1 agent is missing")
        tab.reads("#log", "lost b")
        tab.reads("#graph-note", "1 repair")
        tab.plots("#graph", "traces.find(({name}) => name === 'missing').customdata[0] === 'b'")
        tab.plots("#curve-shares", "traces.at(-1).y.join() === '40,12'")
        tab.reads("#state", "settled")

        for name in (MARKUP, CHART_MARKUP):
            for place in ("#graph", "#negotiation-legend", "#history-legend", "#log"):
                tab.reads(place, name)
        page.locator("#graph").evaluate(
            """(chart) => Plotly.Fx.hover(chart, [
                {curveNumber: chart.data.findIndex(({name}) => name === "max"), pointNumber: 0}])"""
        )
        tab.reads("#graph .hovertext", f"{CHART_MARKUP}12 <i>kW</i>, {AT_MAX}")
        page.locator("#curve-shares").evaluate(
            "(chart) => Plotly.Fx.hover(chart, [{curveNumber: 1, pointNumber: 0}])"
        )
        tab.reads("#curve-shares .hovertext", CHART_MARKUP)
        page.locator("#graph").scroll_into_view_if_needed()
        mark = page.locator("#graph .point").first.bounding_box()
        page.mouse.click(mark["x"] + mark["width"] / 2, mark["y"] + mark["height"] / 2, delay=50)
        tab.reads("#agents [aria-pressed=true]", MARKUP)
        assert page.locator("main img").count() == 0
        assert tab.complaints == []


def test_it_says_when_it_is_stale_and_recovers(browser, cluster):
    dashboard = serve(cluster, port=reserved_port())
    # None of this waits for the chart library.
    with opened(browser, dashboard, withheld="**/plotly.js", color_scheme="dark") as tab:
        tab.reads("#details", "knows of no cluster named “default”")
        cluster.launch(scenario(30, equal_agents("a", "b"), grace=5), ["a", "b"])
        tab.reads("#headline", "All is well")

        cluster.broker.kill()
        tab.reads("#details", "cannot reach the broker")
        tab.reads("#headline", "This data is stale")
        assert dashboard.metrics() == {"broker_connected": 0, "stale": 1}
        cluster.broker.start()
        tab.reads("#headline", "All is well")
        tab.reads("#log", "in sight again")
        assert tab.complaints == []

        assert dashboard.part.stop() == 0
        tab.reads("#details", "cannot reach the dashboard's server")
        tab.reads("#headline", "This data is stale")
        cluster.recorder.publish("total/set", "40")
        serve(cluster, port=dashboard.port)
        tab.lists(("a", "20", FREE), ("b", "20", FREE))
        tab.reads("#headline", "All is well")
        assert [text for text in tab.complaints if "net::ERR_" not in text] == []


def test_a_crowd_can_be_searched_and_steered_from_a_phone(browser, cluster):
    names = [f"n{number}" for number in range(1, 61)]
    dashboard = serve(cluster, "--control")
    document = scenario(600, equal_agents(*names), grace=60, replicator={"rounds": 2})
    cluster.write("scenario.json", document)
    cluster.spawn("nodes", *APPORTION, "node", *names)
    cluster.orchestrate()
    with opened(browser, dashboard, **PHONE) as tab:
        page = tab.page
        tab.reads("#headline", "All is well")
        tab.reads("#agents-note", "Showing 50 of 60 agents")
        for row in page.locator("#agents tr").all()[:5]:
            expect(row).to_be_in_viewport(ratio=1)
        tab.reads("#negotiation-legend", "the range of all 60")

        tab.counts("#tiles .tile", 60)
        page.fill("#find-past", "N47")
        expect(page.locator("#tiles bdi")).to_have_text(["n47"])
        page.locator("#tiles .tile").press("Enter")
        tab.reads("#history-legend", "n47")
        tab.plots("#history", "traces.some(({hovertext}) => /^n47<br>10 /.test(hovertext?.at(-1)))")

        page.fill("#find", "N59")
        tab.lists(("n59", "10", FREE))
        page.click("#agents .name")
        tab.reads("#negotiation-legend", "n59")
        page.fill("#set-limits [name=max]", "4")
        page.click("#set-limits button")
        tab.reads("#answer", "n59 has taken the new limits")
        page.fill("#find", "")
        page.select_option("#show", "limit")
        tab.lists(("n59", "4.00", AT_MAX))  # with the decimals that the others need, at 10.10

        page.fill("#set-total input", "7000")
        page.click("#set-total button")
        tab.reads("#headline", f"{7000 - 59 * 100 - 4:,} short of the total")
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        assert tab.complaints == []

        page.fill("#set-limits [name=min]", "9")
        page.click("#set-limits button")
        tab.reads("#answer", "refused the change")


def test_without_traces_it_waits_for_no_curves(browser, cluster):
    dashboard = serve(cluster)
    cluster.launch(scenario(30, equal_agents("a", "b"), traces=False), ["a", "b"])
    with opened(browser, dashboard) as tab:
        tab.reads("#headline", "All is well")
        expect(tab.page.locator("#negotiation")).to_be_hidden()
        assert tab.complaints == []


def test_groups_are_nested_gauges_and_can_be_set(browser, cluster):
    groups = [{"id": "garage", "max": 30}, {"id": MARKUP, "max": 16, "group": "garage"}]
    agents = [
        agent("a", low=6, group=MARKUP),
        agent("b", low=6, group=MARKUP, can_stop=True),
        agent("c", high=12, group="garage"),
    ]
    dashboard = serve(cluster, "--control")
    document = scenario(40, agents, groups=groups, total_is="ceiling", unit="A", grace=20)
    cluster.launch(document, ["a", "b", "c"])
    with opened(browser, dashboard, viewport={"width": 360, "height": 740}) as tab:
        page, held, inner = tab.page, f"the max of group {MARKUP}", "#groups li li .gauge"
        tab.reads("#details", "12 A is spare, which is fine")
        tab.lists(("a", "8", held), ("b", "8", held), ("c", "12", AT_MAX))
        tab.reads(inner, f"{MARKUP}16 of 16 Aat max")

        page.click(inner)
        page.fill("#set-group [name=max]", "4")
        page.click("#set-group button")
        tab.reads("#answer", "has taken the new limits")
        tab.reads("#headline", f"Group {MARKUP} is 2 A over its max")
        tab.reads("#details", "can_stop")
        tab.reads("#state", "over")
        tab.reads(inner, "6 of 4 A2 A over its max")
        tab.lists(("a", "6", f"its own min, and {held}"), ("b", "0", f"off, by {held}"))
        tab.plots("#graph", "traces.find(({name}) => name === 'off').customdata[0] === 'b'")
        tab.reads("#negotiation-title", "Negotiation of revision 1")
        tab.reads("#negotiation-note", "The shares in force are from a later one, revision")
        assert dashboard.metrics()["group_over"] == {"garage": 0, MARKUP: 1}
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        assert page.locator("main img").count() == 0
        assert tab.complaints == []


def test_a_phone_shows_the_shares_first_and_tells_of_the_meter(browser, cluster):
    names = [f"bay-{number}" for number in range(1, 6)]
    agents = [agent(name, low=6, high=16, group="garage", fallback=6) for name in names]
    settings = {"groups": [{"id": "garage", "min": 10, "max": 70}], "unit": "A", "grace": 4}
    dashboard = serve(cluster, "--control")
    document = scenario(35, agents, feed={"topic": "site/meter"}, **settings)
    cluster.launch(document, names[:4], names[4:])
    with opened(browser, dashboard, **PHONE) as tab:
        page = tab.page
        tab.reads("#headline", "The meter is stale")
        tab.reads("#details", "No reading yet, so the scenario's own total of 35 A is in force")
        tab.reads("#total-rule", "cannot be set while the scenario has a meter")
        expect(page.locator("#set-total button")).to_be_disabled()
        expect(page.locator("#set-limits button")).to_be_enabled()

        tab.reads("#log", "settled")  # or the page may never know bay-5 as a member
        cluster.nodes["bay-5"].kill()
        tab.reads("#groups", "min 10 A · 6 A reserved for 1 missing agent")
        tab.counts("#agents tr", 5)
        for shown in (*page.locator("#agents tr").all(), page.locator("#allocated")):
            expect(shown).to_be_in_viewport(ratio=1)
        page.click("#unfold")
        expect(page.locator("#unfold")).to_have_attribute("aria-expanded", "true")

        single("site/meter", "28", qos=1, hostname="127.0.0.1", port=cluster.broker.port)
        tab.reads("#meter", re.compile(r"read (under )?\d+ s ago"))
        tab.reads("#allocated-note", "2 A over")
        single("site/meter", "unavailable", qos=1, hostname="127.0.0.1", port=cluster.broker.port)
        tab.reads("#feed-note", "was no reading")
        tab.reads("#log", "the total changed from 35 to 28")
        page.check("#trouble-only")
        expect(page.locator("#log li", has_text="lost bay-5")).to_be_visible()
        expect(page.locator("#log li", has_text="the total changed")).to_be_hidden()
        page.get_by_label("5 min").first.focus()
        with page.expect_request(re.compile("range=86400")):
            page.keyboard.press("ArrowRight")
            page.keyboard.press("ArrowRight")
        expect(page.locator("#past :checked")).to_have_value("86400")
        tab.reads("#trend-verdict", "Over the total for")
        tab.plots("#trend", "traces.find(({name}) => name === 'over').x.length")
        tab.plots("#trend", "traces.find(({name}) => name === 'unfed').x.length")
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        assert tab.complaints == []


def test_a_phone_tells_who_acts_and_raises_a_loss_of_redundancy(browser):
    watched = watched_trio(Hosts())
    with page_of(watched, browser, charts=False, **PHONE) as tab:
        chips = tab.page.locator("#replicas span")
        tab.reads("#redundancy", "intact")
        expect(chips).to_have_text(["#1 acts", "#2 standby", "#3 standby"])
        watched.cluster.replicas[0].crash()
        watched.after(10)
        tab.reads("#headline", "Redundancy is lost")
        expect(chips).to_have_text(["#1 not heard", "#2 acts", "#3 standby"])
        for shown in (*chips.all(), *tab.page.locator("#agents tr").all()):
            expect(shown).to_be_in_viewport(ratio=1)
        assert tab.complaints == []


def test_a_phone_shows_draws_reasons_and_the_building_under_its_fuse(browser):
    played, watched = watched_garage(MARKUP)
    with page_of(watched, browser, charts=False, **PHONE) as tab:
        tab.reads("#agents tr >> nth=0", MARKUP)
        tab.reads("#agents .condition >> nth=1", "the car takes only 10 A")
        draws = tab.page.locator("#agents .draw")
        expect(draws).to_have_text(["14plugged in", "10plugged in", "0unplugged"])
        tab.reads(".gauge >> nth=0", "26 + 14 of 40 A")
        building, cars = (tab.page.locator(f".gauge .{part}").first for part in ("other", "drawn"))
        assert "width: 65%" in building.get_attribute("style")
        assert "left: 65%; width: 35%" in cars.get_attribute("style")
        played.garage.park("c2", 10.2)
        watched.after(2)
        tab.reads("#agents .draw >> nth=1", "10.2")
        assert tab.page.evaluate("document.documentElement.scrollWidth") == 360
        assert tab.complaints == []


def test_links_come_and_go_and_load_is_traded_while_the_agents_stay_put(browser):
    watched = watched_swarm([("r1",), ("r0",), (), ("r0",)], replicator={"drives_shares": True})
    fleet = watched.cluster
    places = "(chart) => chart.layout.annotations.map(({x, y}) => [x, y])"
    with page_of(watched, browser, charts=True, **PHONE) as tab:
        graph = tab.page.locator("#graph")
        tab.reads("#headline", "All is well")
        tab.reads("#price-note", "not known while trading")
        tab.reads("#graph-note", "4 agents, 2 links, 1 one-way")
        # From r0 at the top to r3 on the left.
        tab.plots("#graph", "traces.find(({name}) => name === 'one-way').marker.angle[0] === -135")
        tab.reads("#graph", f"r2 {fleet.shares['r2']:.3g}")
        before, held = graph.evaluate(places), fleet.shares["r2"]

        fleet.hear("r1", "r2")
        fleet.hear("r2", "r1")
        fleet.hear("r0")
        fleet.hear("r3")
        watched.after(10)
        expect(tab.page.locator("#graph-note")).to_have_text("4 agents, 1 link")
        assert abs(fleet.shares["r2"] - held) > 1
        tab.reads("#graph", f"r2 {fleet.shares['r2']:.3g}")
        assert graph.evaluate(places) == before
        assert tab.page.evaluate("document.documentElement.scrollWidth") == 360

        watched.page_state = stalled_ring().page_state
        tab.reads("#headline", "1 agent is unreachable")
        tab.reads("#graph-legend li:visible:has(.dead)", "dead link")
        tab.plots("#graph", "traces.find(({name}) => name === 'dead').x.length >= 2")
        tab.plots("#graph", "traces.find(({name}) => name === 'unreachable').customdata == 'r3'")
        assert tab.complaints == []


def test_phases_limits_and_kinds_have_gauges_and_can_be_set(browser):
    def controlled(watched):
        state = watched.page_state.to_dict
        watched.page_state.to_dict = lambda *asked: state(*asked) | {"control": True}
        return watched

    def posted(page, gauge, form, field):
        page.route("**/set", lambda route: route.fulfill(json={"ok": True}))
        page.locator(".gauge").nth(gauge).click()
        page.fill(f"{form} [name={field}]", "7")
        with page.expect_request("**/set") as sent:
            page.click(f"{form} button")
        return sent.value.post_data_json

    with page_of(controlled(Watched(garage(MARKUP))), browser, charts=False, **PHONE) as tab:
        tab.reads("#groups h3", MARKUP)
        tab.reads(".gauge.phase >> nth=1", "24 of 24 A")
        expect(tab.page.locator("#set-total")).to_be_hidden()
        assert posted(tab.page, 1, "#set-group", "max") == {"group": MARKUP, "max": {"L2": 7}}
        tab.lists(
            ("car", "14", f"the max of {MARKUP}/L2"), ("van", "10", f"the max of {MARKUP}/L3")
        )
        assert posted(tab.page, 3, "#set-group", "max") == {"limit": "aisle", "max": 7}
        assert tab.complaints == []
    with page_of(controlled(showing(robots())[0]), browser, charts=True) as tab:
        tab.reads("#agents tr >> nth=0", "haul 5 · scan 40")
        tab.plots("#loads", "traces.some(({ name, y }) => name == 'total scan' && y.at(-1) == 40)")
        assert posted(tab.page, 1, "#set-total", "total") == {"kind": "scan", "total": 7}
        assert tab.complaints == []
