"""Watches the time between two batches of an accumulation, in which Lightning runs the user's hooks."""

import contextlib
import math
from collections.abc import Callable, Iterator

import torch

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.mirror.isolation import watches
from lightning_hetgc.runtime.mirror.state.recorder import Recorder
from lightning_hetgc.runtime.tensors.records import TensorRecord
from lightning_hetgc.runtime.tensors.weights import Layout, ParameterRecord, Tensors


class Pause:
    """It begins when a batch's effects have been applied, and lasts until `end`."""

    def __init__(self, layout: Layout, tensors: Tensors, recorder: Recorder, reads_callbacks: bool) -> None:
        self._layout, self._tensors, self._recorder, self._reads_callbacks = layout, tensors, recorder, reads_callbacks
        self._flags, self._every = tensors.flags(), tensors.every
        budget = math.inf if recorder.has_batch_hooks else 0
        self._records = ParameterRecord(budget).of(tensors), TensorRecord(budget).take(tensors.buffers)
        self._watching = contextlib.ExitStack()

    def watch_gradients(self, before_use: Callable[[], None]) -> None:
        self._watching.enter_context(watches.gradients(self._tensors.parameters, before_use))

    def end(self) -> None:
        self._watching.close()

    def changed_objects(self) -> list[object]:
        return self._recorder.unpublished(self._reads_callbacks)

    def has_changed_tensors(self) -> bool:
        now = self._layout.tensors(self._tensors.module)
        return (
            now.every is not self._every
            or now.flags() != self._flags
            or any(map(TensorRecord.has_changed, self._records))
        )

    @contextlib.contextmanager
    def tensors_set_back(self, reload: Callable[[Tensors], object]) -> Iterator[Tensors]:
        """Give the model the weights that `reload` has, if hooks have changed it. Objects must have been set back."""
        tensors = self._layout.tensors(self._tensors.module)
        if not self.has_changed_tensors():
            yield tensors
            return
        positions = [*tensors.carried, *tensors.static.changed(tensors.parameters, in_call=False)]
        written = [*map(tensors.parameters.__getitem__, positions), *tensors.buffers]
        flags, values = tensors.flags(), [each.detach().to("cpu", copy=True) for each in written]
        with torch_private.versions_kept(tensors.every):  # a hook may be in the middle of a graph of its own
            try:
                tensors.set_flags(self._flags)
                reload(tensors)
                yield tensors
            finally:
                tensors.set_flags(flags)
                with torch.no_grad():
                    for tensor, value in zip(written, values, strict=True):
                        tensor.copy_(value)
