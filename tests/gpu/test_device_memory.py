"""The ranks of rank 0's host exchange weights and payloads in its device's memory, and through the host if not."""

import gc
import os
import signal
import weakref
from unittest import mock

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback

from lightning_hetgc import Fault, FaultInjector
from lightning_hetgc.runtime.tensors import cuda_ipc
from lightning_hetgc.runtime.tensors.flat import FlatWeights
from lightning_hetgc.runtime.transport import device_memory
from lightning_hetgc.runtime.transport.slots import PayloadSlots
from tests import fresh
from tests.gpu import places
from tests.support import NEVER, Journal, Net, assert_same, loader, process_rank, stock, trained

STEPS = 24
EVERYONE = {"scheme": "naive", "throughputs": [1, 1, 1]}  # so that every step has every worker's payload


class Thawed(Net):
    def on_train_epoch_start(self):
        self.layers[0].requires_grad_(self.current_epoch > 0)


def train(place, strategy, model=Net, prepare=None, callbacks=()):
    """Compare with one CPU. Return which weights and payloads were on the device, and the segments in each step."""
    places.enter(place)
    payloads, segments, counts = [], weakref.WeakSet(), []
    take_over, unpack, allocate = PayloadSlots.take_over, FlatWeights.unpack, cuda_ipc.allocate

    def noted_payload(*arguments):
        payloads.append(not (lease := take_over(*arguments)).flat.is_cpu)
        return lease

    def noted_weights(self, tensors):
        if process_rank(tensors.module) and tensors.module.global_step < STEPS:
            Journal("weights").add(on_device=not self.flat.is_cpu)
        unpack(self, tensors)

    def noted_segment(*arguments):
        memory, handle = allocate(*arguments)
        segments.add(getattr(memory, "hosted", memory).untyped_storage())
        return memory, handle

    PayloadSlots.take_over, FlatWeights.unpack, cuda_ipc.allocate = noted_payload, noted_weights, noted_segment
    if prepare is not None:
        prepare()
    callbacks = [*callbacks, LambdaCallback(on_train_batch_end=lambda *_: counts.append(len(segments)))]
    options = {"callbacks": callbacks, "use_distributed_sampler": False}
    ours = trained(places.trainer(place, "hetgc", 3, strategy=strategy, **options), model(), loader(8, 12 * STEPS))
    left = len(segments)
    assert_same(ours, trained(stock(), model(), loader(24, 12 * STEPS)))
    return {each["on_device"] for each in Journal("weights").read()}, payloads, counts, left


def test_after_the_first_steps_nothing_goes_through_the_host(place):
    weights, payloads, segments, left = fresh.run(train, place, EVERYONE)
    assert weights == {True}
    assert len(payloads) == 2 * STEPS
    assert not any(payloads[:2])
    assert sum(payloads) > STEPS  # a slot that the device is still reading is passed over
    assert (segments[0], max(segments), left) == (1, 3, 0)


@pytest.mark.parametrize("scheme", ["heter_aware", "incremental"])
def test_a_dedicated_master_adds_payloads_up_in_their_slots(place, scheme):
    strategy = {"scheme": scheme, "dedicated_master": True, "logical_workers": 3, "throughputs": [1, 1]}
    assert any(fresh.run(train, place, strategy)[1])


def test_layers_that_thaw_get_new_memory(place):
    weights, payloads, segments, left = fresh.run(train, place, EVERYONE, Thawed)
    assert weights == {True}
    assert any(payloads[-8:])
    assert (max(segments), left) == (5, 0)


def switch_off():
    os.environ["HETGC_SHARED_MEMORY"] = "host"


def fill_the_device():
    cuda_ipc.free_and_total = lambda device: (1 << 30, 1 << 32)


def remove_the_links():
    cuda_ipc.neighbours = lambda device: ()


def refuse_handles():
    cuda_ipc.attach = mock.Mock(side_effect=RuntimeError)


def map_other_memory():
    cuda_ipc.attach = lambda handle, size, device: torch.zeros(size, dtype=torch.uint8, device=device)


@pytest.mark.parametrize("obstacle", [switch_off, fill_the_device, remove_the_links, refuse_handles, map_other_memory])
def test_host_memory_stands_in(place, obstacle):
    weights, payloads, *_ = fresh.run(train, place, EVERYONE, Net, obstacle)
    assert weights == {obstacle is fill_the_device}
    assert not any(payloads)


def test_a_killed_workers_slot_is_freed(place):
    faults = FaultInjector(faults=[Fault("kill", [2], start=6)])
    _, payloads, _, left = fresh.run(train, place, EVERYONE, Net, None, [faults])
    assert any(payloads)
    assert not left


def test_a_frozen_worker_holds_up_nobody(place):
    faults = FaultInjector(faults=[Fault("freeze", [2], start=6)])
    assert any(fresh.run(train, place, {"throughputs": [1, 1, 1], "timeout": NEVER}, Net, None, [faults])[1])


def outlive(place):
    places.enter(place)
    if not (pid := os.fork()):
        signal.pause()
    try:
        segment = device_memory.DeviceSegment.create(1000, torch.zeros(1, device=place).device)
        device_memory.abandon(pid, [segment])
        kept = weakref.ref(segment)
        del segment
        device_memory.free_abandoned()
        gc.collect()
        assert kept() is not None
    finally:
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
    device_memory.free_abandoned()
    assert kept() is None


def test_a_lost_workers_slot_is_kept_for_as_long_as_its_process_lives(place):
    fresh.run(outlive, place)
