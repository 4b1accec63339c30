"""What the collectives compute, once every rank's contribution is at hand."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.protocol.codec import record

Kind = Literal["all_reduce", "all_gather", "broadcast", "scatter", "reduce_scatter", "all_to_all"]

_REDUCTIONS: dict[str, Any] = {
    **{"SUM": torch.add, "AVG": torch.add, "PRODUCT": torch.mul, "MIN": torch.minimum, "MAX": torch.maximum},
    **{"BAND": torch.bitwise_and, "BOR": torch.bitwise_or, "BXOR": torch.bitwise_xor},
}


@record
@dataclass(frozen=True)
class Contribution:
    """One rank's part in one collective: a tensor, or one for each rank, or none if only the `root` sends."""

    kind: Kind
    tensors: list[Tensor]
    reduction: str = ""
    root: int = 0

    @property
    def is_from_root(self) -> bool:
        return self.kind in ("broadcast", "scatter")

    @property
    def counts_copies(self) -> bool:
        """Whether its result grows with the number of ranks, if they all give the same."""
        return not self.is_from_root and self.reduction in ("", "SUM", "PRODUCT")

    def described(self) -> str:
        """All that has to be the same on every rank."""
        if self.is_from_root:
            return f"`{self.kind}` from rank {self.root}"
        forms = [f"{str(each.dtype).removeprefix('torch.')}{list(each.shape)}" for each in self.tensors]
        what = len(forms) if self.kind == "all_to_all" else ", ".join(forms)
        return f"`{self.kind}`{f' ({self.reduction})' * bool(self.reduction)} of {what}"


@torch.no_grad()
def combine(contributions: Sequence[Contribution]) -> list[list[Tensor]]:
    """The result of each rank. Those that are equal are one list. Values are reduced in the order of the ranks."""
    first, count = contributions[0], len(contributions)
    for rank, each in enumerate(contributions):
        if each.described() != first.described():
            raise UnsupportedError(
                f"The ranks' collectives do not match: rank 0 calls {first.described()}, and rank {rank}"
                f" {each.described()}. That fails under DDP too. Make the same calls on every rank, with equal shapes."
            )
    rows = [each.tensors for each in contributions]
    if first.kind == "broadcast":
        return [rows[first.root]] * count
    if first.kind == "scatter":
        return [[each] for each in rows[first.root]]
    if first.kind == "all_gather":
        return [[row[0] for row in rows]] * count
    columns = [list(column) for column in zip(*rows, strict=True)]
    if first.kind == "all_to_all":
        return columns
    reduced = [_reduced(column, first.reduction) for column in columns]
    return [reduced] * count if first.kind == "all_reduce" else [[each] for each in reduced]


def _reduced(values: list[Tensor], reduction: str) -> Tensor:
    if reduction not in _REDUCTIONS:
        raise UnsupportedError(f"HetGCStrategy has no reduction {reduction}. Use one of {', '.join(_REDUCTIONS)}.")
    total: Tensor = functools.reduce(_REDUCTIONS[reduction], values)
    return (total / len(values)).to(total.dtype) if reduction == "AVG" else total
