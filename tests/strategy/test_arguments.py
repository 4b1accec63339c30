import math

import pytest
from lightning.pytorch import Trainer

from lightning_hetgc import HetGCStrategy, ThroughputRebalancer
from tests.support import QUIET, Net, hetgc, loader


def test_the_name_is_registered():
    assert type(Trainer(**QUIET, devices=2, strategy="hetgc").strategy) is HetGCStrategy


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scheme": "ring"}, "'ring' is unknown. Choose one of: naive"),
        ({"stragglers": -1}, "stragglers=-1"),
        ({"stragglers": 1.5}, "stragglers=1.5"),
        ({"partitions": 0}, "partitions=0"),
        ({"throughputs": [1, 0]}, r"throughputs\[1\]=0 .* positive"),
        ({"throughputs": [-2, 1]}, r"throughputs\[0\]=-2"),
        ({"throughputs": [1, math.nan]}, r"throughputs\[1\]=nan"),
        ({"timeout": 0}, "timeout=0 .* positive"),
        ({"timeout": math.nan}, "timeout=nan"),
        ({"start_method": "thread"}, "'thread' is unknown. Choose one of: popen"),
        ({"dedicated_master": "no"}, "True or False"),
        ({"max_restarts": -1}, "max_restarts=-1"),
    ],
)
def test_a_bad_argument_is_named_at_once(arguments, message):
    with pytest.raises(ValueError, match=message):
        HetGCStrategy(**arguments)


@pytest.mark.parametrize(
    ("devices", "arguments", "message"),
    [
        (4, {"stragglers": 4}, "stragglers=4 .* at most 3"),
        (4, {"stragglers": 3, "dedicated_master": True}, "stragglers=3 .* at most 2"),
        (4, {"scheme": "naive", "stragglers": 1}, "Set stragglers=0"),
        (3, {"scheme": "fractional"}, "multiple of 2 workers, not 3"),
        (4, {"throughputs": [1, 2, 3]}, "3 speeds, but there are 4 workers"),
        (4, {"throughputs": [1, 2, 3, 4], "dedicated_master": True}, "4 speeds, but there are 3 workers"),
        (4, {"scheme": "naive", "partitions": 3}, "partitions=3 .* at least 4"),
        (4, {"partitions": 33}, "partitions=33.* 32 samples .* at most 32"),
        (1, {"dedicated_master": True}, "leaves no worker"),
    ],
)
def test_an_argument_that_does_not_fit_the_cluster_fails_before_training(devices, arguments, message):
    trainer = hetgc(devices=devices, strategy=arguments)
    with pytest.raises(ValueError, match=message):
        trainer.fit(Net(), loader(8))
    assert trainer.global_step == 0


@pytest.mark.parametrize(("throughputs", "expected"), [(None, 1), ([1, 2], 0)])
def test_speeds_are_measured_unless_they_are_given(throughputs, expected):
    trainer = hetgc(devices=2, strategy={"throughputs": throughputs}, max_steps=1)
    trainer.fit(Net(), loader(8))
    assert sum(isinstance(callback, ThroughputRebalancer) for callback in trainer.callbacks) == expected
