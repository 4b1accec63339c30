"""Gives a worker's model the weights of an order, from shared memory or from the worker's own copy."""

import functools
import math
import time

import torch
from torch import Tensor, nn

from lightning_hetgc.runtime.protocol.messages import Order, Progress
from lightning_hetgc.runtime.protocol.relaying import DeviceHandle, WeightsVersion
from lightning_hetgc.runtime.tensors import bus, records, static
from lightning_hetgc.runtime.tensors.flat import FlatWeights, matching
from lightning_hetgc.runtime.tensors.weights import Layout, Tensors
from lightning_hetgc.runtime.transport import device_memory
from lightning_hetgc.runtime.transport.uplink import Uplink

_POLL_SECONDS = 0.0002  # while the weights come from rank 0's device, which takes about five times that for a bucket

_digests_in = functools.lru_cache(1)(static.decoded)


class WeightLoader:
    def __init__(self, layout: Layout, uplink: Uplink, module: nn.Module, device: torch.device) -> None:
        self._layout, self._uplink, self._module, self._device = layout, uplink, module, device
        self._own, self._mailbox = uplink.relay_buffers.weights, uplink.mailbox
        self._flat: FlatWeights | None = None
        self._mapped: tuple[DeviceHandle | None, Tensor | None] = None, None
        self._digests: dict[int, int] = {}  # of the parameters that are static here
        self.waited = 0.0  # seconds in all

    def are_slow_to_come(self, order: Order) -> bool:
        """Whether a call would gain by beginning without them."""
        if self._own.are_being_relayed:
            return True
        weights = order.weights
        is_large = self._device.type != "cpu" and weights is not None and weights.size > bus.BUCKET
        return is_large and weights is not None and self._on_device(weights) is None

    def wait(self, order: Order, end: float = math.inf) -> float | None:
        """Return up to which byte they have come, once that is `end` or more, or None if they will not come."""
        if order.weights is None or self._mailbox.is_stale(order):
            return None
        started, shared = time.perf_counter(), self._uplink.shared_weights
        if shared is None:
            self._own.want(order.weights)
            ready = self._mailbox.await_weights(order, end)
        else:
            end = min(end, order.weights.room) if self._on_device(order.weights) is None else 1
            while (ready := shared.ready) < end and self.are_valid(order):
                time.sleep(_POLL_SECONDS)
            ready = ready if self.are_valid(order) else None
        self.waited += time.perf_counter() - started
        return ready

    def are_valid(self, order: Order) -> bool:
        """If newer weights have begun to arrive, the order is stale or they are marked invalid."""
        shared = self._uplink.shared_weights
        return not self._mailbox.is_stale(order) and (shared is None or shared.holds(order.step))

    def copy(self, order: Order, tensors: Tensors | None) -> bool:
        """Copy the order's weights into `tensors`, or else into whatever fits. Return whether they were still there."""
        if order.weights is None or not self.settle_frozen(order, tensors) or self.wait(order) is None:
            return False
        flat = self.flat(order.weights)
        if tensors is None:
            flat.unpack_matching(self._module)
        else:
            flat.unpack(tensors)
        if not flat.flat.is_cpu:  # they have to be valid until the device has copied them
            bus.wait(bus.mark(self._device))
        return self.are_valid(order)

    def fetch_final(self, weights: WeightsVersion) -> bool:
        """While the link is still open. Return whether that has succeeded."""
        is_whole = self._uplink.shared_weights is not None or self._own.await_whole(weights)
        return is_whole and self._settle(weights, matching(self._layout, self._module), None)

    def copy_final(self, weights: WeightsVersion) -> None:
        self.flat(weights).unpack_matching(self._module)
        self._layout.static.restore(self._present(matching(self._layout, self._module)))

    def flat(self, weights: WeightsVersion) -> FlatWeights:
        if (memory := self._on_device(weights)) is None:
            memory = self._own.flat if (shared := self._uplink.shared_weights) is None else shared.flat
        statics = _digests_in(weights.static)
        if self._flat is None or self._flat.flat is not memory or self._flat.static is not statics:
            self._flat = None  # first, since it may hold memory on an accelerator
            self._flat = FlatWeights(self._layout, memory, self._device, statics)
        return self._flat

    def _on_device(self, weights: WeightsVersion) -> Tensor | None:
        """The flat weights on rank 0's GPU, if this worker can read them there."""
        handle = None if self._uplink.shared_weights is None else weights.on_device
        if handle != self._mapped[0]:
            self._mapped = handle, None if handle is None else device_memory.attach(handle, self._device)
        return self._mapped[1]

    def has_frozen(self, order: Order) -> bool:
        """Whether they have been compared with the master's."""
        return order.weights is None or _digests_in(order.weights.static) == self._digests

    def settle_frozen(self, order: Order, tensors: Tensors | None) -> bool:
        """Have the same static parameters as the master, with the same values. False if it is too late for that."""
        if order.weights is None or self._mailbox.is_stale(order):
            return False
        if not order.weights.static and not self._digests:
            return True
        started = time.perf_counter()
        parameters = matching(self._layout, self._module) if tensors is None else tensors.parameters
        is_settled = self._settle(order.weights, parameters, order)
        self.waited += time.perf_counter() - started
        return is_settled

    def _settle(
        self, weights: WeightsVersion, parameters: list[Tensor] | dict[int, Tensor], order: Order | None
    ) -> bool:
        wanted, statics = _digests_in(weights.static), self._layout.static
        if wanted == self._digests and not isinstance(parameters, dict):
            statics.restore(parameters, in_call=False)
            return True
        present = self._present(parameters if isinstance(parameters, dict) else dict(enumerate(parameters)))
        for position in [i for i, digest in self._digests.items() if wanted.get(i) != digest]:
            statics.remove(position, present[position])
            del self._digests[position]
        statics.restore(present, in_call=False)
        for position in sorted(wanted.keys() & present.keys() - self._digests.keys()):
            if records.digest(present[position]) != wanted[position]:
                if not self._fetch(position, present[position], wanted[position]):
                    return False
                if order is not None and not order.context.launching:
                    self._uplink.send(Progress(order.number, 0), None)  # a large model may take longer than the timeout
            if self._has_its_dtype(position, present[position]):  # or else a start hook has yet to convert it
                statics.add(position, present[position])
                self._digests[position] = wanted[position]
        return True

    def _present(self, parameters: dict[int, Tensor]) -> dict[int, Tensor]:
        """Remove the static ones that a hook has taken out of the model or converted."""
        for position in list(self._digests):
            if position not in parameters or not self._has_its_dtype(position, parameters[position]):
                self._layout.static.remove(position, None)
                del self._digests[position]
        return parameters

    def _has_its_dtype(self, position: int, parameter: Tensor) -> bool:
        return parameter.dtype is getattr(torch, self._layout.parameters[position].dtype)

    def _fetch(self, position: int, parameter: Tensor, digest: int) -> bool:
        spec = self._layout.parameters[position]
        if (flat := self._own.frozen(position, math.prod(spec.shape) * getattr(torch, spec.dtype).itemsize)) is None:
            return False
        values = self._layout.view(flat, 0, position)
        if is_right := records.digest(values) == digest:
            parameter.data.copy_(values)
        return is_right
