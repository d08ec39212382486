import pytest

from apportion.protocol.wire import abilities


@pytest.fixture
def searching(monkeypatch):
    """A fair site searches along the tree, as it does while a member lacks the ability `rows`."""
    monkeypatch.setattr(abilities, "JOINT", tuple(set(abilities.JOINT) - {abilities.ROWS}))


@pytest.fixture(params=["lots", "tables"])
def either_method(request):
    if request.param == "tables":
        request.getfixturevalue("searching")
