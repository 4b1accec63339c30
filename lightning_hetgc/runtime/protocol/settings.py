"""The strategy's arguments, checked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Literal

from lightning_hetgc.coding import build_code
from lightning_hetgc.coding.arguments import (
    check_count,
    check_size,
    check_throughputs,
    resolve_stragglers,
    scheme_name,
    wanted_stragglers,
)

START_METHODS = ("popen", "spawn", "fork")
Partitions = int | Literal["fine", "whole"] | None


@dataclass(frozen=True)
class Settings:
    scheme: str
    stragglers: int | None
    partitions: Partitions
    throughputs: tuple[float, ...] | None
    dedicated_master: bool
    timeout: float
    start_method: str
    max_restarts: int
    fuse: bool = False
    share_evaluation: bool = False
    logical_workers: int | None = None

    @classmethod
    def checked(
        cls,
        scheme: str,
        stragglers: int | None,
        partitions: Partitions,
        throughputs: Sequence[float] | None,
        dedicated_master: bool,
        timeout: float,
        start_method: str,
        max_restarts: int,
        fuse: bool = False,
        share_evaluation: bool = False,
        logical_workers: int | None = None,
    ) -> "Settings":
        if isinstance(timeout, bool) or not isinstance(timeout, Real) or not 0 < timeout < math.inf:
            raise ValueError(f"timeout={timeout!r} is not valid. Pass a positive, finite number of seconds.")
        if start_method not in START_METHODS:
            raise ValueError(f"start_method={start_method!r} is unknown. Choose one of: {', '.join(START_METHODS)}.")
        for name, value in {
            "dedicated_master": dedicated_master,
            "fuse": fuse,
            "share_evaluation": share_evaluation,
        }.items():
            if not isinstance(value, bool):
                raise ValueError(f"{name}={value!r} is not valid. Pass True or False.")
        if fuse and scheme_name(scheme) not in ("naive", "incremental"):
            raise ValueError(
                f"fuse=True does not work with scheme={scheme!r}, which weighs each partition's gradient by itself. Use"
                " scheme='incremental' or 'naive', or fuse=False."
            )
        if isinstance(partitions, str) and partitions not in ("fine", "whole"):
            raise ValueError(f"partitions={partitions!r} is unknown. Pass a number, 'fine', 'whole' or None.")
        settings = cls(
            scheme_name(scheme),
            None if stragglers is None else check_count("stragglers", stragglers, 0),
            partitions if isinstance(partitions, str | None) else check_count("partitions", partitions, 1),
            None if throughputs is None else check_throughputs(throughputs),
            dedicated_master,
            float(timeout),
            start_method,
            check_count("max_restarts", max_restarts, 0),
            fuse,
            share_evaluation,
            None if logical_workers is None else check_count("logical_workers", logical_workers, 1),
        )
        check_size(settings.logical_workers or 1, settings.partition_count or 1, "logical workers")
        return settings

    @property
    def partition_count(self) -> int | None:
        return self.partitions if isinstance(self.partitions, int) else None

    def worker_ranks(self, world_size: int) -> range:
        return range(self.dedicated_master, world_size)

    def batch_workers(self, world_size: int) -> int:
        """How many of the loader's batches make a global one."""
        return self.logical_workers or len(self.worker_ranks(world_size))

    def speeds(self, world_size: int) -> dict[int, float]:
        ranks = self.worker_ranks(world_size)
        return dict(zip(ranks, self.throughputs or [1.0] * len(ranks), strict=True))

    def check_cluster(self, world_size: int, partitions: int | None = None) -> int:
        """Check what depends on the number of ranks, and return how many stragglers to tolerate, given enough."""
        workers = len(self.worker_ranks(world_size))
        check_size(workers, partitions or self.partition_count or 1)
        if not workers:
            raise ValueError(
                "dedicated_master=True leaves no worker, because there is only one rank. Use more devices, or set it"
                " to False."
            )
        if self.throughputs is not None and len(self.throughputs) != workers:
            whom = " (rank 0 is a dedicated master)" if self.dedicated_master else ""
            raise ValueError(
                f"throughputs={list(self.throughputs)} has {len(self.throughputs)} speeds, but there are {workers}"
                f" workers{whom}. Give one speed for each worker, or None to have them measured."
            )
        wanted = wanted_stragglers(self.scheme, self.stragglers)
        # A script for any number of ranks gets the nearest code that fits, as the survivors of a fault do.
        if self.logical_workers is None:
            stragglers = resolve_stragglers(self.scheme, self.stragglers, workers)
            if (partitions := partitions or self.partition_count) is not None:
                build_code(self.scheme, list(self.speeds(world_size).values()), stragglers, partitions)
        return wanted
