import signal

import pytest
from execution import spies


@pytest.fixture(autouse=True)
def heeds_ctrl_c():
    """A shell starts a background job with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def local():
    return spies.small()


@pytest.fixture
def spy(tmp_path, monkeypatch):
    """Sets up `Spy` for one fit, and gives the class."""

    def prepare(deed=None, at=3):
        for name, value in {"folder": str(tmp_path), "deed": deed, "at": at}.items():
            monkeypatch.setattr(spies.Spy, name, value)
        return spies.Spy

    return prepare
