"""Finds data that the script has split by rank. The master reads for all ranks, so it would use one share only.

What the ranks' loaders yield decides. The source only calls for that comparison, and names the line. Where the loaders
are random, or no worker can read them, it counts as a split that the code which made them has asked for rank and size.
"""

import contextlib
import inspect
import linecache
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from lightning.pytorch import Trainer
from torch.utils.data import DistributedSampler

from lightning_hetgc.runtime.adapter import trainer as internals
from lightning_hetgc.runtime.adapter import user_hooks
from lightning_hetgc.runtime.adapter.introspection import Line
from lightning_hetgc.runtime.data import counters, sampling, seeding, streams
from lightning_hetgc.runtime.data.loaders import TrainLoaders
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.world import variables, views

_RANK = re.compile(r"\b(\w*_rank|rank|\w*RANK|SLURM_PROCID|split_dataset_by_node)\b")
_HARMLESS = re.compile(
    r"rank\S* *(==|!=|>) *0|global_zero|rank_zero|DistributedSampler\("
    r"|\b(print|_?log(ger|ging)?(\.\w+)?)\(|\bimport\b|^\s*(def|class)\b.*[:(,]\s*$"
)
_SPLITS = re.compile(r"split_dataset_by_node|shard|islice|::|%|world_size|WORLD_SIZE|num_replicas")
DATA_HOOKS = ("setup", "train_dataloader", "val_dataloader", "test_dataloader", "predict_dataloader")
_COLLECTIVE = re.compile(r"all_gather|all_reduce|gather_object|strategy\.reduce")
_SHOWN = 3
_WHY = "Under HetGCStrategy rank 0 reads the data for all ranks, so the other ranks' shares would be left out."


@dataclass(frozen=True)
class _Line:
    file: str
    number: int
    text: str
    in_data_code: bool

    @property
    def suspicion(self) -> int:
        return 2 * self.in_data_code + bool(_SPLITS.search(self.text))


def advice(trainer: Trainer, loaders: Sequence[Any], what: str = "train") -> str:
    """Names the lines that most likely split the data, if there are any."""
    lines = _lines(trainer, loaders)
    most = max((line.suspicion for line in lines), default=0)
    found = [f"{x.file}:{x.number}: {x.text}" for x in lines if x.suspicion == most or x.suspicion % 2]
    shown = list(
        dict.fromkeys([*(" from ".join([str(x), *x.callers[-1:]]) for x in _making(views.RANKS, what)), *found])
    )[:_SHOWN]
    return "\n  ".join(["\nThe split to remove is most likely here:", *shown]) if shown else ""


def is_possible(trainer: Trainer, loaders: Sequence[Any]) -> bool:
    """Reading a stream on the workers takes time, and may consume it. That is needless if nothing can know its rank."""
    return bool(views.asked or trainer.num_nodes > 1 or variables.are_many()) or has_used_rank(trainer, loaders, True)


def has_used_rank(trainer: Trainer, loaders: Sequence[Any], runs_script: bool) -> bool:
    """However harmless the use looks. A script or a stream can ask out of our sight, so there a mention counts too."""
    if any(asked & {*views.RANKS} for asked in list(views.asked.values())):
        return True
    if runs_script and any(map(_mentions_rank, _users_source())):
        return True
    may_be_unseen = runs_script or not loaders or any(map(sampling.obstacle, loaders))
    return may_be_unseen and bool(_lines(trainer, loaders, _mentions_rank))


def needs_workers(trainer: Trainer, given: Sequence[Any], runs_script: bool) -> bool:
    """For a call outside a fit, which is `given` loaders or a data module: whether workers are to compare theirs.

    A script that reduces or gathers needs them too.
    """
    has_hooks = any(user_hooks.is_users(each, name) for each in (*_owners(trainer), *given) for name in DATA_HOOKS)
    if not runs_script:
        return has_hooks
    return has_used_rank(trainer, given, True) or any(map(_COLLECTIVE.search, _users_source()))


def seems_split(trainer: Trainer, what: str, loaders: Sequence[Any]) -> bool:
    """`what` begins with the stage's name."""
    if any(isinstance(each, DistributedSampler) for loader in loaders for each in sampling.samplers_of(loader)):
        return False
    rank = _asking(views.RANKS)
    if _making(views.RANKS, what) and _making(["world_size", "local_size"], what):
        return True
    least = 1 if any(streams.is_used_up_by_reading(getattr(each, "original", each)) for each in loaders) else 3
    return bool(rank or variables.are_many()) and any(line.suspicion >= least for line in _lines(trainer, loaders))


def refusal(trainer: Trainer, what: str, loaders: Sequence[Any], is_seen: bool) -> UnsupportedError:
    facts = "begins with other samples on another rank than on rank 0" if is_seen else "was made with the rank"
    return UnsupportedError(
        f"The {what} {facts}, so it seems to be split by rank. {_WHY} Give every rank all of it, with the same seed."
        + advice(trainer, loaders, what)
    )


def compare(
    trainer: Trainer,
    what: str,
    loaders: Sequence[Any],
    read: Callable[[views.View], int | None],
    theirs: int,
    warn: Callable[[str], None],
) -> None:
    """On a worker: refuse data whose checksum, as `read` gives it, is not the master's.

    Data that asks for the number of ranks as it is read is whole in a world of one, so it is read again in that.
    """

    def attempt(view: views.View) -> int | None:
        with contextlib.suppress(Exception):  # only the master needs to be able to read it
            return read(view)
        return None

    ours = attempt(view := views.ComparingView(views.current()))
    if ours != theirs and view.was_asked_size:
        ours = attempt(view := views.ComparingView())
    if ours == theirs:
        return
    is_repeatable = ours is not None and attempt(view) == ours
    if not is_repeatable and view.was_asked_rank and view.was_asked_size:
        return
    if is_repeatable or seems_split(trainer, what, loaders):
        raise refusal(trainer, what, loaders, is_repeatable)
    if hint := advice(trainer, loaders, what):
        warn(f"The {what} is random, or only rank 0 can read it, so it cannot be checked for a split by rank.{hint}")


def first_items(loaders: TrainLoaders, seed: int, view: views.View) -> int | None:
    """A checksum of the first batch of a run."""
    with views.within(view), seeding.seeded(seed, "sampler", 0, 0):
        drawn = next(loaders.draw(), None)
    for stream in loaders.streams:
        stream.close()
    return None if drawn is None else drawn.checksum


def peek(loaders: TrainLoaders, seed: int) -> int | None:
    """On a master that resumes, and so does not begin with `first_items`. The loaders are left as they were."""
    if any(streams.is_used_up_by_reading(each.original) for each in loaders.streams):
        return None
    with contextlib.ExitStack() as undo:
        for loader in loaders.flat:
            undo.callback(loader.restore_sampler_state, loader.sampler_state())
        undo.enter_context(counters.kept([each.original for each in loaders.flat]))
        return first_items(loaders, seed, views.ComparingView())


def _asking(questions: Sequence[str]) -> list[Line]:
    """The lines that have asked, other than to log, to find rank 0 or to make a DistributedSampler."""
    lines = (line for line, asked in list(views.asked.items()) if asked & {*questions})
    return [x for x in lines if not any(_HARMLESS.search(y) for y in (x.text, *x.callers))]


def _making(questions: Sequence[str], what: str) -> list[Line]:
    """The asking lines that may have had a hand in this stage's data."""
    return [line for line in _asking(questions) if line.hook == "setup" or line.hook[:3] == what[:3]]


def undo_litdatas(loader: object, warn: Callable[[str], None]) -> bool:
    """litdata looks at the launcher's variables when a dataset is built. Return whether it had found other ranks."""
    dataset: Any = getattr(loader, "dataset", loader)
    found = any([undo_litdatas(each, warn) for each in getattr(dataset, "__dict__", {}).get("_datasets", ())])  # noqa: C419
    if getattr(environment := getattr(dataset, "distributed_env", None), "world_size", 1) == 1:
        return found
    vars(environment).update(world_size=1, global_rank=0, num_nodes=1)
    if dataset.drop_last:
        warn(
            "litdata turns `drop_last` on when a launcher has started several ranks, and then leaves out each epoch's"
            " last samples. HetGCStrategy has no need of that: pass `drop_last=False` to the StreamingDataset."
        )
    return True


def _owners(trainer: Trainer) -> list[Any]:
    return [trainer.lightning_module, internals.datamodule(trainer)]


def _users_source() -> Iterator[str]:
    files = (getattr(module, "__file__", None) for name, module in list(sys.modules.items()) if _is_the_users(name))
    return (line for file in files if file for line in linecache.getlines(file))


def _mentions_rank(text: str) -> bool:
    return bool(_RANK.search(text.partition("#")[0]))


def _is_suspect(text: str) -> bool:
    return _mentions_rank(text) and not _HARMLESS.search(text.partition("#")[0])


def _is_the_users(module_name: str) -> bool:
    return not module_name.startswith("lightning_hetgc") and user_hooks.is_script_module(module_name)


def _lines(trainer: Trainer, loaders: Sequence[Any], counts: Callable[[str], bool] = _is_suspect) -> list[_Line]:
    """The lines that use the rank: in the code that makes the data, and in the script's files that have such code."""
    owners = [*_owners(trainer), *(each for each in loaders if hasattr(each, "val_dataloader"))]
    code: list[Any] = [getattr(owner, name, None) for owner in owners for name in DATA_HOOKS]
    for source in (
        each for loader in loaders for each in (getattr(loader, "loader", loader), getattr(loader, "dataset", None))
    ):
        code += [getattr(source, "gi_code", None), *filter(user_hooks.is_script_code, type(source).__mro__)]
    spans = [span for each in code if each is not None and user_hooks.is_users_code(each) and (span := _span(each))]
    modules = [
        "__main__",
        *(type(owner).__module__ for owner in owners),
        *(getattr(each, "__module__", "") for each in code),
    ]
    files = {getattr(sys.modules.get(name), "__file__", None) for name in modules if name and _is_the_users(name)}
    found = []
    for file in sorted({*filter(None, files), *(file for file, _ in spans)}):
        for number, text in enumerate(linecache.getlines(file), 1):
            in_data_code = any(file == name and number in span for name, span in spans)
            if (in_data_code or file in files) and counts(text):
                found.append(_Line(file, number, text.strip(), in_data_code))
    return sorted(found, key=lambda line: -line.suspicion)


def _span(code: Any) -> tuple[str, range] | None:
    try:
        lines, first = inspect.getsourcelines(code)
        return inspect.getfile(inspect.unwrap(code)), range(first, first + len(lines))
    except (OSError, TypeError):
        return None
