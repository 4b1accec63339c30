"""Draws a script from a seed.

To add an idiom, put it into one of the lists of `training`, `bookkeeping` or `world`. That changes which script
a seed gives. Its traits are:

- `coupled`: a sample's gradient depends on its batch, so DDP and one device may end with different weights.
- `term`: it adds a mean over the samples to the loss. `weighted`: it returns `loss_weight`.
- `manual`, `automatic`: it needs that kind of optimization. `accumulates`, `reads_gradients`: it does that.
- `teacher`, `schedule`: a script has at most one of each.
- `refusable`: a script that has it may be refused.
- `broadcast`: a buffer feeds the loss, and DDP keeps the ranks' copies alike by a broadcast before each step.
- `unsynchronised`: DDP leaves out that broadcast, so such a buffer is a hidden state of each rank.
"""

import random
from collections import Counter
from dataclasses import dataclass

from tests.differential import bookkeeping, training, world
from tests.differential.idiom import Idiom

RANKS = 3

# Each group, and the numbers of its idioms among which a script draws.
_EXTRAS = [
    (training.TERMS, (0, 1, 1, 2)),
    (bookkeeping.LOGS, (0, 1, 2, 3)),
    (bookkeeping.STATE, (0, 0, 1, 2)),
    (bookkeeping.LISTS, (0, 0, 1, 2)),
    (bookkeeping.HOOKS, (0, 1, 1, 2)),
    (world.RANKS, (0, 0, 1)),
    (world.COLLECTIVES, (0, 0, 1, 2)),
    (world.HOOKS, (0, 0, 1, 2)),
]
_CLASHES = [
    {"manual", "automatic"},
    {"weighted", "coupled"},
    {"weighted", "term"},
    # Within an accumulation DDP's `.grad` is one rank's, and ours is all ranks', as on one device.
    {"reads_gradients", "accumulates", "coupled"},
]
_SINGLE = ("teacher", "schedule")


@dataclass(frozen=True)
class Script:
    seed: int
    idioms: tuple[Idiom, ...]
    rank_batch: int
    batches: int  # in each of two epochs
    late: int  # the step at which late things start
    effects_first: bool  # before manual optimization's step
    fault: dict  # a `Fault`'s arguments, or the strategy's `throughputs`

    @property
    def traits(self):
        return {trait for each in self.idioms for trait in each.traits}

    @property
    def may_be_refused(self):
        return "refusable" in self.traits or {"broadcast", "unsynchronised"} <= self.traits

    def __str__(self):
        return f"seed {self.seed} [{'; '.join(each.name for each in self.idioms)}] with the fault {self.fault}"


def draw(seed):
    dice = random.Random(seed)
    while not _go_together(idioms := _idioms(dice)):
        pass
    rank_batch, batches, late = dice.choice((16, 24, 32)), dice.randint(4, 6), dice.randint(2, 6)
    return Script(seed, idioms, rank_batch, batches, late, dice.random() < 0.5, _fault(dice))


def covering_seeds():
    """A few seeds that have every idiom, each in a script that may not be refused unless that idiom may."""
    shown = {
        script.seed: {each.name for each in script.idioms if "refusable" in each.traits or not script.may_be_refused}
        for script in map(draw, range(2000))
        if sum("refusable" in each.traits for each in script.idioms) <= 1
    }
    seeds = []
    while any(shown.values()):
        seeds.append(max(shown, key=lambda seed: len(shown[seed])))
        shown = {seed: names - shown[seeds[-1]] for seed, names in shown.items()}
    return sorted(seeds)


def _idioms(dice):
    idioms = [
        dice.choice(training.LOADERS) if dice.random() < 0.85 else dice.choice(world.LOADERS),
        dice.choice(training.LOSSES) if dice.random() < 0.5 else training.PLAIN_LOSS,
        dice.choice(training.OPTIMIZATIONS) if dice.random() < 0.45 else training.AUTOMATIC,
    ]
    # Small scripts are the ones whose batches get cut, and large ones bring idioms together.
    groups = dice.sample(_EXTRAS, dice.choice((2, len(_EXTRAS), len(_EXTRAS))))
    if dice.random() < 0.4:
        idioms += [dice.choice(world.VALIDATION_DATA), *dice.sample(world.VALIDATION, dice.choice((1, 2)))]
    return (*idioms, *(each for group, counts in groups for each in dice.sample(group, dice.choice(counts))))


def _go_together(idioms):
    traits = Counter(trait for each in idioms for trait in each.traits)
    return all(traits[each] <= 1 for each in _SINGLE) and not any(clash <= set(traits) for clash in _CLASHES)


def _fault(dice):
    step = dice.randint(1, 3)
    return dice.choice(
        [
            {"kind": "kill", "ranks": [dice.randrange(1, RANKS)], "start": step},
            {"kind": "delay", "ranks": [dice.randrange(RANKS)], "start": step, "stop": step + 2, "seconds": 0.15},
            {"throughputs": dice.sample([0.05, 1.0, 2.0], RANKS)},
        ]
    )
