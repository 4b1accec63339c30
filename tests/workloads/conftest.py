import sys
import urllib.error
from unittest import mock

import pytest


@pytest.fixture(autouse=True)
def download(monkeypatch):
    """torchvision's download, as it fails without a network."""
    monkeypatch.setattr(sys, "argv", ["hetgc"])
    failure = urllib.error.URLError("Temporary failure in name resolution")
    with mock.patch("urllib.request.urlopen", side_effect=failure) as opener:
        yield opener
