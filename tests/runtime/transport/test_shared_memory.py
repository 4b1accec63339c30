import dataclasses
import os

import pytest
import torch

from lightning_hetgc.runtime.protocol.messages import Handle
from lightning_hetgc.runtime.transport.shared_memory import Segment, attach
from lightning_hetgc.runtime.transport.slots import PayloadSlots


def test_an_attached_segment_is_the_same_memory_and_outlives_its_descriptor():
    segment = Segment(100)
    attached = attach(segment.handle)
    segment.close()
    segment.memory[7] = 3
    assert attached.tolist() == [0] * 7 + [3] + [0] * 92
    assert attach(segment.handle) is None


def test_a_handle_opens_nothing_but_the_segment_that_it_names(tmp_path):
    segment, other = Segment(100), Segment(100)
    foreign = os.memfd_create("foreign")
    os.ftruncate(foreign, 100)
    assert attach(Handle(os.getpid(), foreign, "foreign")) is None
    os.close(foreign)
    with open(tmp_path / "file", "wb") as file:
        for descriptor in (file.fileno(), other.handle.descriptor):
            assert attach(dataclasses.replace(segment.handle, descriptor=descriptor)) is None


@pytest.mark.parametrize("size", [0, 4, 64, 200])
def test_a_slot_is_lent_again_only_when_the_master_has_released_it(size):
    segment = Segment(PayloadSlots.size_for(size))
    master, worker = PayloadSlots(segment.memory), PayloadSlots(attach(segment.handle))
    leases = [worker.lease(size) for _ in range(3)]
    assert worker.lease(size) is None
    for value, lease in enumerate(leases):
        lease.flat.fill_(value)
    taken = master.take_over(worker.slot_of(leases[1].flat), size)
    assert torch.equal(taken.flat, torch.ones(size, dtype=torch.uint8))
    taken.release()
    for slot in (1, -1, 3):
        with pytest.raises(ValueError, match="holds no payload"):
            master.take_over(slot, size)
    assert worker.slot_of(worker.lease(size).flat) == 1
