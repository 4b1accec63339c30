"""Every test here runs on one GPU, if there is one, and on the simulated device."""

import functools

import pytest

from tests import fresh, simulated_device
from tests.gpu import places


@pytest.fixture(scope="module", autouse=True)
def fork_server():
    with fresh.server("tests.gpu.runs", "tests.gpu.large_models"):
        yield


@pytest.fixture(
    params=[pytest.param(places.GPU, marks=pytest.mark.gpu), pytest.param(places.SIMULATED, marks=pytest.mark.slow)]
)
def place(request):
    if request.param == places.GPU and not _has_gpu():
        pytest.skip("there is no GPU")
    if request.param == places.SIMULATED and not simulated_device.IS_POSSIBLE:
        pytest.skip("this torch is too old to simulate a device")
    return request.param


@functools.cache
def _has_gpu():
    return fresh.run(places.has_gpu)
