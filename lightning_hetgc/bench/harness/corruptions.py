"""Short runs in each of which one worker's backward pass goes wrong, for good or for a single call."""

import logging
import math
import multiprocessing
import random
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from typing_extensions import override

from hetgc_monitor.text import table
from lightning_hetgc.bench.harness.synthetic import Regression
from lightning_hetgc.commands.local import NAMES, in_child, local_trainer, named_strategy, quiet
from lightning_hetgc.runtime.errors import log
from lightning_hetgc.runtime.schedule.audit.norms import OUTLYING
from lightning_hetgc.runtime.torch_private import RAW_GRADIENT

KINDS = ("NaN", "scaled", "bit-flipped")

_STEPS, _WIDTH, _BATCH_SIZE = 24, 64, 32
_SURELY = 2 * OUTLYING  # times the true norm. Healthy calls of this task differ by less than a factor of two.
_LARGEST_DISTANCE = 1e-6


@dataclass(frozen=True)
class Corruption:
    name: str
    kind: str
    rank: int
    step: int  # it strikes the rank's first call from then on
    lasts: bool
    seed: int


@dataclass(frozen=True)
class Outcome:
    corruption: Corruption
    growth: float  # of the gradient's norm when it first struck. Zero if it never did.
    struck_at: int
    blamed: dict[int, int]  # by rank: at which step
    distance: float

    @property
    def must_be_caught(self) -> bool:
        return not self.growth <= _SURELY

    def miss(self) -> str | None:
        """A row that the step was decoded without needs no catching."""
        what = self.corruption
        if healthy := sorted(self.blamed.keys() - {what.rank}):
            return f"the healthy ranks {healthy} were blamed for {what}"
        if self.must_be_caught and not self.distance <= _LARGEST_DISTANCE:
            return f"the weights are {self.distance:.1e} from the calm run's after {what}"
        return None


class _Corrupted(Regression):
    def __init__(self, workers: int, corruption: Corruption | None, seen: Any) -> None:
        super().__init__(_WIDTH, _BATCH_SIZE, workers, dropout=0.0)  # under `fuse` its masks depend on the allocation
        self._hook = _corrupting(self, corruption, seen)

    @override
    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        loss.backward()
        self._hook()


def draw(count: int, workers: int, seed: int) -> list[Corruption]:
    dice, names = random.Random(seed), list(NAMES)
    return [
        Corruption(
            names[number % len(names)],
            KINDS[number // len(names) % len(KINDS)],
            dice.randrange(1, workers),
            dice.randrange(1, _STEPS - 4),
            dice.random() < 0.5,
            dice.getrandbits(32),
        )
        for number in range(count)
    ]


def measure(corruptions: Sequence[Corruption], workers: int, seed: int) -> list[Outcome]:
    calm = {name: in_child(_train, name, workers, seed, None, None)[0] for name in {each.name for each in corruptions}}
    outcomes = []
    for each in corruptions:
        seen = multiprocessing.RawArray("d", 2)
        weights, blamed = in_child(_train, each.name, workers, seed, each, seen)
        distance = float((weights - calm[each.name]).norm() / calm[each.name].norm())
        outcomes.append(Outcome(each, seen[0], int(seen[1]), blamed, distance))
    return outcomes


def report(outcomes: Sequence[Outcome]) -> str:
    rows = [["wrong gradients", "runs", "outliers", "caught in their step", "caught later", "weights differ"]]
    for name, kind in ((name, kind) for name in NAMES for kind in KINDS):
        runs = [each for each in outcomes if (each.corruption.name, each.corruption.kind) == (name, kind)]
        delays = [step - each.struck_at for each in runs for step in each.blamed.values()]
        counts = len(runs), sum(each.must_be_caught for each in runs), delays.count(0), sum(map(bool, delays))
        rows.append([f"{name}, {kind}", *map(str, counts), str(sum(not x.distance <= _LARGEST_DISTANCE for x in runs))])
    return table(rows)


def _corrupting(model: Regression, corruption: Corruption | None, seen: Any) -> Any:
    """A closure, whose state the strategy neither mirrors nor undoes."""

    def strike() -> None:
        environment = getattr(model.trainer.strategy, "cluster_environment", None)
        if corruption is None or environment is None or environment.global_rank() != corruption.rank:
            return
        if model.global_step < corruption.step or (seen[0] and not corruption.lasts):
            return
        gradients, dice = list(map(RAW_GRADIENT.__get__, model.parameters())), random.Random(corruption.seed)
        before, flat = _norm(gradients), dice.choice(gradients).view(-1)
        if corruption.kind == "scaled":
            factor = dice.choice([-1, 1]) * 10 ** dice.uniform(0, 4)
            for gradient in gradients:
                gradient.mul_(factor)
        elif corruption.kind == "NaN":
            flat[dice.randrange(len(flat))] = math.nan
        else:  # mostly the highest bit of the exponent, since few others make an outlier
            flat.view(torch.int32)[dice.randrange(len(flat))] ^= 1 << (
                30 if dice.random() < 0.6 else dice.randrange(30)
            )
        if not seen[0]:
            seen[:] = _norm(gradients) / before, model.global_step

    return strike


def _norm(gradients: list[Tensor]) -> float:
    return float(torch.cat([each.flatten() for each in gradients]).double().norm())


def _train(
    name: str, workers: int, seed: int, corruption: Corruption | None, seen: Any
) -> tuple[Tensor, dict[int, int]]:
    blamed: dict[int, int] = {}

    def listen(record: logging.LogRecord) -> bool:
        if found := re.search(r"rank (\d+) on \S+ is faulty.*? at step (\d+)", record.getMessage()):
            blamed[int(found[1])] = int(found[2])
        return False

    torch.manual_seed(seed)
    model = _Corrupted(workers, corruption, seen)
    log.addFilter(listen)
    with quiet():
        local_trainer(workers, named_strategy(name), max_steps=_STEPS).fit(model)
    return torch.cat([each.detach().flatten() for each in model.parameters()]), blamed
