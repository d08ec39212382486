"""Fixtures for every test: a clean environment, real brokers, and the releases."""

import importlib
import os
import pkgutil

import pytest
from hypothesis import HealthCheck, settings

from apportion_broker import Broker, find_mosquitto, find_nats
from tests.releases import RELEASES, in_history, installed

settings.register_profile(
    "quick",
    max_examples=60,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile(
    "thorough", settings.get_profile("quick"), max_examples=2000, derandomize=False
)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


def pytest_collection_finish():
    """Hypothesis draws on the constants of whichever of our modules are loaded. With all of them
    loaded, a test's examples do not depend on which tests ran before it."""
    for name in ("apportion", "apportion_node", "apportion_broker", "apportion_orchestrator"):
        for module in pkgutil.walk_packages(importlib.import_module(name).__path__, f"{name}."):
            if not module.name.endswith("__main__"):
                importlib.import_module(module.name)


def need(tool_present, what):
    """Skip a test whose tool a user lacks. In CI, where every test must run, fail it."""
    if tool_present:
        return
    if os.environ.get("CI") == "true":
        pytest.fail(f"{what} is not installed, and CI must run every test", pytrace=False)
    pytest.skip(f"{what} is not installed")


@pytest.fixture(scope="session", autouse=True)
def _without_the_users_settings():
    """No test, and no fixture of any scope, may be pointed at a user's own broker."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith("APPORTION_"):
                patch.delenv(name)
        yield


@pytest.fixture(params=["mosquitto", "nats"])
def broker_kind(request):
    """Each kind of broker in turn."""
    find = {"mosquitto": find_mosquitto, "nats": find_nats}[request.param]
    need(find(), request.param)
    return request.param


@pytest.fixture
def any_broker(broker_kind):
    """A started broker of each kind in turn."""
    with Broker(broker_kind) as broker:
        yield broker


@pytest.fixture
def mosquitto():
    """A started Mosquitto."""
    need(find_mosquitto(), "mosquitto")
    with Broker("mosquitto") as broker:
        yield broker


@pytest.fixture(scope="session", params=RELEASES, ids=lambda commit: commit[:7])
def release(request, tmp_path_factory):
    """Each released version in turn, installed once for all processes of a test run."""
    commit = request.param
    need(in_history(commit), f"git, or the history with the released commit {commit[:7]},")
    folder = tmp_path_factory.getbasetemp()
    if hasattr(request.config, "workerinput"):  # each of xdist's workers has a subfolder
        folder = folder.parent
    return installed(commit, folder / f"release-{commit[:7]}")


def pytest_collection_modifyitems(items):
    """These take longest, and an idle worker that took some of them over would install again."""
    early = ("test_compose.py", "test_install.py", "test_node_install.py")
    items.sort(key=lambda item: item.path.name not in early)
