"""A pytest plugin that puts every test in exactly one tier. `--tier NAME` runs that tier alone."""

import pytest

# A test is in the first of these whose marker it has, and without any it is quick.
MARKED = {
    "soak": "a long search or run, or rests on how NATS recovers. CI does not run it",
    "docker": "makes containers or network namespaces",
    "browser": "drives Chromium, which drops its requests when a network interface changes",
    "slow": "takes more than a few seconds",
}
TIERS = (*MARKED, "quick")

_running = None


def tier_of(item):
    return next((tier for tier in MARKED if item.get_closest_marker(tier)), "quick")


def only_in(*tiers):
    """Fail a test that asks, from another tier, for what only these may use."""
    if _running not in (None, *tiers):
        pytest.fail(f"mark this test with `pytest.mark.{tiers[0]}`", pytrace=False)


def pytest_addoption(parser):
    parser.addoption("--tier", choices=TIERS, help="run only this tier (default: all but soak)")
    parser.addoption("--storms", type=int, default=20_000, help="of each kind, in the soak tier")
    parser.addoption("--minutes", type=float, default=60, help="that the soak's busy site runs")
    parser.addoption("--pause", type=float, default=0.5, help="seconds between its changes")


def pytest_configure(config):
    for tier, meaning in MARKED.items():
        config.addinivalue_line("markers", f"{tier}: {meaning}")


def pytest_collection_modifyitems(config, items):
    wanted = {config.option.tier} if config.option.tier else set(TIERS) - {"soak"}
    config.hook.pytest_deselected(items=[item for item in items if tier_of(item) not in wanted])
    items[:] = [item for item in items if tier_of(item) in wanted]


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    global _running
    _running = tier_of(item)
