"""A payload: the coded sum of some partitions' gradients and changes to buffers, in one flat, reused tensor."""

import functools
import itertools
import math
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.tensors.pools import Lease
from lightning_hetgc.runtime.tensors.weights import Layout

_MOST_SECTIONS, _FREE_BYTES = 255, 1 << 20


class _Views:
    """The views of one payload. They are kept, since making one costs as much as a small addition."""

    def __init__(
        self, flat: Tensor, dtype: torch.dtype, shapes: list[tuple[int, ...]], end: int, sections: int
    ) -> None:
        self.whole, self._shapes = flat.view(dtype), shapes
        self.gradients, self.buffers = (
            self.whole[:end],
            self.whole[end:].view(sections, (len(self.whole) - end) // sections),
        )

    @functools.cached_property
    def each(self) -> list[Tensor]:
        parts = self.gradients.split([math.prod(shape) for shape in self._shapes]) if self._shapes else ()
        return [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]


class PayloadLayout:
    """Where each trainable parameter's gradient lies in a payload. The changes to the buffers follow them.

    The last parameter comes first, since a backward pass mostly finishes the gradients in that order.
    """

    def __init__(self, layout: Layout, frozen: Sequence[int], sections: int = 1) -> None:
        """A series may need several `sections` for the buffers, one for each of its batches."""
        self._sections = sections
        self.frozen = tuple(frozen)
        self.trainable = sorted(set(range(len(layout.parameters))) - set(frozen), reverse=True)
        specs = [layout.parameters[position] for position in self.trainable]
        self.large = sorted(set(layout.large) - set(frozen))
        self.places = {position: place for place, position in enumerate(self.trainable)}
        # Decoding subtracts payloads from each other, which half precision would not survive.
        wide = any(spec.dtype in ("float64", "complex128") for spec in layout.parameters)
        self.dtype = torch.float64 if wide else torch.float32
        self._has_complex = any(spec.dtype.startswith("complex") for spec in specs)
        self._shapes = [_real_shape(spec.shape, spec.dtype) for spec in specs]
        self.edges = [0, *itertools.accumulate(map(math.prod, self._shapes))]  # of the gradients, in elements
        self._end = self.edges[-1]
        buffers = sum(math.prod(_real_shape(spec.shape, spec.dtype)) for spec in layout.buffers)
        self.size = (self._end + sections * buffers) * self.dtype.itemsize
        self._section_size = buffers * self.dtype.itemsize

    @property
    def most_sections(self) -> int:
        """Further sections may add an eighth to a payload, so that the memory that is kept for one stays bounded."""
        return 1 + min(_MOST_SECTIONS, max(self.size // 8, _FREE_BYTES) // max(1, self._section_size))

    def gradients(self, payload: Lease) -> Tensor:
        return self._views_of(payload).gradients

    def buffers(self, payload: Lease) -> Tensor:
        """A row for each section."""
        return self._views_of(payload).buffers

    def views(self, payload: Lease) -> list[Tensor]:
        """One for each trainable parameter."""
        return self._views_of(payload).each

    def scale(self, payload: Lease, weight: float) -> None:
        if weight != 1:
            self._views_of(payload).whole.mul_(weight)

    def add(self, total: Lease, payload: Lease, weight: float = 1.0) -> None:
        self._views_of(total).whole.add_(self._views_of(payload).whole, alpha=weight)

    def _views_of(self, payload: Lease) -> _Views:
        views: _Views | None = payload.views.get(self)
        if views is None:
            views = payload.views[self] = _Views(payload.flat, self.dtype, self._shapes, self._end, self._sections)
        return views

    def as_real(self, tensors: list[Tensor]) -> list[Tensor]:
        return list(map(as_real, tensors)) if self._has_complex else tensors

    @torch.no_grad()
    def add_to_gradients(self, payload: Lease, parameters: Sequence[Tensor], unused: Collection[int]) -> None:
        """Do to `.grad` what a backward pass over the whole batch would have done.

        A large model's gradients become views of the payload, as with DDP's `gradient_as_bucket_view`.
        """
        new, first_values, old, further_values, views = [], [], [], [], self.views(payload)

        def can_be_view(position: int) -> bool:
            parameter = parameters[position]
            is_alike = parameter.dtype is self.dtype and parameter.device == payload.flat.device
            return position not in unused and parameter.grad is None and is_alike and parameter.is_contiguous()

        if has_views := payload.is_own and any(map(can_be_view, self.large)):
            payload.give_away()
        for position, value in zip(self.trainable, views, strict=True):
            if position in unused:
                continue
            if has_views and can_be_view(position):
                parameters[position].grad = value.data  # which has a version of its own
            elif (gradient := parameters[position].grad) is None:
                gradient = parameters[position].grad = torch.empty_like(parameters[position])
                new.append(gradient)
                first_values.append(value)
            else:
                old.append(gradient)
                further_values.append(value)
        torch_private.copy_each(self.as_real(new), first_values)
        torch_private.add_each(self.as_real(old), further_values)


class Encoder:
    """Adds one partition's gradient after another into a payload.

    The coefficient is applied here and not to the loss. Copies of a partition thus run the very same backward pass
    and round alike, which mixed precision needs.
    """

    def __init__(self, layout: PayloadLayout, payload: Lease, is_empty: bool = True) -> None:
        self.layout, self._payload, self._is_empty = layout, payload, is_empty
        self.added = 0  # of the present partition's gradients
        self._absorbed: set[int] = set()  # the places of those that `absorb` has had
        self.buffers = layout.buffers(payload).zero_() if is_empty else layout.buffers(payload)

    def add(self, gradients: Sequence[Tensor | None], factor: float) -> tuple[int, ...]:
        """Take one entry for each parameter, and return the positions of the trainable ones that have no gradient."""
        trainable = self.layout.trainable
        self.add_next([gradients[position] for position in trainable[self.added :]], factor)
        self.added, self._is_empty, self._absorbed = 0, False, set()
        return tuple([position for position in trainable if gradients[position] is None])

    @torch.no_grad()
    def absorb(self, factor: float, position: int, gradient: Tensor) -> None:
        """Add one gradient or a term of it out of turn. Whatever stands for it is passed over when its turn comes."""
        target = self.layout.views(self._payload)[place := self.layout.places[position]]
        if self._is_empty and place not in self._absorbed:
            target.copy_(as_real(gradient))
        else:
            target.add_(as_real(gradient), alpha=1 if self._is_empty else factor)  # the first is scaled in its turn
        self._absorbed.add(place)

    @torch.no_grad()
    def add_next(self, gradients: Sequence[Tensor | None], factor: float) -> None:
        """Add some of a partition's gradients ahead of the rest. They are the next ones in the payload."""
        layout, targets, sources, unused = self.layout, [], [], []
        start, self.added = self.added, self.added + len(gradients)
        for place, gradient, target in zip(itertools.count(start), gradients, layout.views(self._payload)[start:]):
            if place in self._absorbed:
                continue
            if gradient is None:
                unused.append(target)
            elif gradient.layout is not torch.strided:
                raise UnsupportedError(
                    "HetGCStrategy sends dense gradients, but a parameter of shape"
                    f" {tuple(gradient.shape)} got a sparse one. Use `sparse=False` and a dense optimizer."
                )
            else:
                targets.append(target)
                sources.append(gradient)
        if self._is_empty:
            torch_private.copy_each(targets, layout.as_real(sources))
            torch_private.zero_each(unused)
            layout.gradients(self._payload)[layout.edges[start] : layout.edges[self.added]].mul_(factor)
        else:
            torch_private.add_each(targets, layout.as_real(sources), factor)


def largest_size(layout: Layout) -> int:
    """The size that no payload of this model exceeds."""
    return PayloadLayout(layout, (), PayloadLayout(layout, ()).most_sections).size


def as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def _real_shape(shape: tuple[int, ...], dtype: str) -> tuple[int, ...]:
    return (*shape, 2) if dtype.startswith("complex") else shape
