import pytest

from tests.runtime.transport import relays


@pytest.fixture
def relay(monkeypatch):
    return relays.prepare(monkeypatch)
