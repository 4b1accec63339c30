"""Parameters that `training_step` moves itself, such as a teacher's running average of its student.

Each call starts from the step's values. If all move them alike, the master keeps the result of its real call. So
nothing is added to the payloads, and the result is one device's to the last bit.
"""

from collections.abc import Callable, Collection, Sequence

import torch
from torch import Tensor

from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.protocol.codec import Reading
from lightning_hetgc.runtime.tensors.records import digests
from lightning_hetgc.runtime.tensors.weights import Layout, ParameterRecord, Tensors

# For each parameter that moved: the length of the move, a projection of it, and how much of those rounding explains.
Moves = dict[int, tuple[float, float, float]]

_SAMPLE = 4096
_ONCE_A_STEP = "Make it in `on_train_batch_start` or `on_train_batch_end`, which run once a step."


class ParameterGuard:
    """Undoes what the calls of one step do to parameters.

    `moving` is kept from step to step, so that finding a parameter costs one repeated row in all.
    """

    def __init__(
        self, layout: Layout, tensors: Tensors, record: ParameterRecord, moving: set[int], reload: Callable[[], bool]
    ) -> None:
        self._layout, self._tensors, self._moving, self._reload = layout, tensors, moving, reload
        self._record, self._parameters = record.of(tensors), tensors.parameters
        self._storages = {
            i: self._parameters[i].data for i in tensors.carried
        }  # an assignment to `.data` replaces them
        self._flags = tensors.flags()
        self._alarms: list[Reading] = []
        self._is_unchanged = False  # known since the last partition
        self._start: dict[int, Tensor] = {}
        self.watch(moving)

    def watch(self, positions: Collection[int]) -> None:
        self._moving.update(positions)
        self._storages |= {i: self._parameters[i].data for i in positions}
        self._start |= {i: self._storages[i].clone() for i in self._moving - set(self._start)}

    def undo(self, results: dict[int, Tensor] | None = None) -> Moves:
        """After a call: put the known parameters back, and say how they had moved. Their values go into `results`."""
        self._is_unchanged = False
        return self._undo(results) if self._start else {}

    @torch.no_grad()
    def _undo(self, results: dict[int, Tensor] | None) -> Moves:
        now = {i: self._parameters[i].detach() for i in self._start}
        suspects = [i for i, start in self._start.items() if not start.is_cpu or not torch.equal(now[i], start)]
        measures = torch.stack([_measure(now[i], self._start[i]) for i in suspects]).tolist() if suspects else []
        moves = {i: (a, b, c) for i, (differs, a, b, c) in zip(suspects, measures, strict=True) if differs}
        moved = {position: now[position] for position in moves}
        if results is not None:
            results |= {position: now.clone() for position, now in moved.items()}
        for position, start in self._start.items():
            self._parameters[position].data = self._storages[position]
            if position in moved:
                self._storages[position].copy_(start)
        return moves

    def alarm(self, is_checked: bool) -> Reading:
        """After `undo`. It must have been read before `has_found_more` is asked.

        If that is to follow, most of its work is done now, while the parameters are in the processor's caches.
        """
        self._is_unchanged = is_checked and self._looks_unchanged()
        self._alarms.append(Reading(self._record.differs_on_device()))
        return self._alarms[-1]

    def _looks_unchanged(self) -> bool:
        return self._tensors.flags() == self._flags and not self._record.differs_on_host(self._start)

    def has_found_more(
        self, has_gradient: Callable[[int], bool], results: dict[int, Tensor] | None = None
    ) -> bool | None:
        """After a row: whether other parameters have moved, which spoils it. None if they cannot be put back."""
        alarms, self._alarms = self._alarms, []
        if not any(alarm.value for alarm in alarms) and (self._is_unchanged or self._looks_unchanged()):
            return False
        flags = self._tensors.flags()
        toggled = [i for i, (before, now) in enumerate(zip(self._flags, flags, strict=True)) if before != now]
        carried, stirred = self._tensors.carried, self._tensors.static.changed(self._parameters, True, self._start)
        marks = digests(watched := [self._parameters[position] for position in carried])
        moved = {} if results is None else {i: self._parameters[i].detach().clone() for i in carried + stirred}
        for position, storage in self._storages.items():
            self._parameters[position].data = storage
        self._tensors.set_flags(self._flags)
        restored = self._reload()
        before = digests(watched) if restored else marks
        found = [i for i, then, now in zip(carried, before, marks, strict=True) if then != now] + stirred * restored
        self._record.of(self._tensors)
        if refused := toggled + list(filter(has_gradient, found)):
            raise UnsupportedError(
                f"`training_step` changes the parameter `{self._layout.parameters[refused[0]].name}` in place although"
                " it is being trained, or freezes or unfreezes it. HetGCStrategy cannot undo that"
                f" for the batches other than rank 0's. {_ONCE_A_STEP}"
            )
        if results is not None:
            results |= {position: moved[position] for position in found}
        self.watch(found)
        return bool(found) if restored else None

    def measure(self, results: dict[int, Tensor]) -> Moves:
        measures = {i: _measure(result, self._start[i]).tolist() for i, result in results.items()}
        return {i: (length, projection, slack) for i, (_, length, projection, slack) in measures.items()}

    def keep(self, results: dict[int, Tensor]) -> None:
        for position, result in results.items():
            self._storages[position].copy_(result)


def check_moves(layout: Layout, partitions: Sequence[Moves]) -> None:
    """A move that depends on the samples has no single result, and is refused."""
    positions = {position for moves in partitions for position in moves}
    for position in sorted(positions):
        lengths, projections, slack = zip(*(moves.get(position, (0.0, 0.0, 0.0)) for moves in partitions), strict=True)
        if max(max(lengths) - min(lengths), max(projections) - min(projections)) > 1e-4 * max(lengths) + max(slack):
            raise UnsupportedError(
                f"`training_step` changes the parameter `{layout.parameters[position].name}` by an amount that depends"
                " on the samples. Under DDP the ranks would drift apart, so there is no one result."
                f" {_ONCE_A_STEP} A running average can also be a buffer, of which rank 0's value counts."
            )


def _measure(now: Tensor, start: Tensor) -> Tensor:
    """Whether it has moved at all, and an entry of `Moves`."""
    if now.shape != start.shape:
        raise UnsupportedError(f"`training_step` gives a parameter of shape {tuple(start.shape)} another shape.")
    wide = torch.promote_types(start.dtype, torch.float32)
    move = (now.to(wide) - start.to(wide)).reshape(-1)
    sample = move[:: len(move) // _SAMPLE + 1]
    direction = torch.arange(len(sample), device=move.device).cos()
    # Other hardware may round each element the other way.
    slack = start.to(wide).norm() * (torch.finfo(start.dtype).eps if start.is_floating_point() else 0.0)
    return torch.stack([(now != start).any().to(slack.dtype), move.norm(), (sample * direction).sum().real, slack])
