"""The default process group. It has no connections: it hands each call to the present view.

Lightning and torchmetrics are told that there is none, where they would synchronise what covers all ranks already.
"""

import contextlib
import inspect
import sys
import types
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from torch import Tensor

from lightning_hetgc.runtime import torch_private
from lightning_hetgc.runtime.adapter import introspection, packages
from lightning_hetgc.runtime.adapter.introspection import Caller
from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.patching import replaced
from lightning_hetgc.runtime.world import objects, views
from lightning_hetgc.runtime.world.operations import Contribution, Kind
from lightning_hetgc.runtime.world.processes import Processes

BACKEND = "hetgc"
# litdata would settle on a shard and on `drop_last` when a dataset is built, and torch's compiler on a rank.
_NOT_TOLD = ("torchmetrics", "litdata", "torch")
_REFUSED = (
    *("send", "recv", "recv_anysource", "monitored_barrier", "allreduce_coalesced", "allgather_coalesced"),
    *("allgather_into_tensor_coalesced", "reduce_scatter_tensor_coalesced", "gather_single", "split_group"),
    *("all_gather_single_coalesced", "reduce_scatter_single_coalesced", "_start_coalescing"),
)

_installed = contextlib.ExitStack()


class NoRoomError(UnsupportedError):
    """A collective's result does not fit into the tensors that were given for it."""


def _done() -> Any:
    """The handle of an asynchronous call. It is a plain object, since a module may keep it as a part of its state."""
    return types.SimpleNamespace(wait=_is_done, is_completed=_is_done, get_future=_future)


def _is_done(*_: object, **__: object) -> bool:
    return True


def _future() -> torch.futures.Future[None]:
    (future := torch.futures.Future[None]()).set_result(None)
    return future


class Group(dist.ProcessGroup):
    def getBackendName(self) -> str:
        return BACKEND

    def shutdown(self) -> None:
        """A group that the script makes after destroying this one is torch's own."""
        _installed.close()

    @property
    def group_name(self) -> Any:
        """The compiler asks for it, to turn a collective into an operation that would pass this class by."""
        torch_private.break_graph("a collective is a round of the cluster")
        return BACKEND

    def rank(self) -> int:
        return _answer("global_rank")

    def size(self) -> int:
        return _answer("world_size")

    def barrier(self, opts: Any = None) -> Any:
        views.current().barrier(None, Caller(introspection.asking_line().function, False))
        return _done()

    def allreduce(self, tensors: list[Tensor], opts: Any = None) -> Any:  # type: ignore[override]
        return _exchange("all_reduce", tensors, tensors, _reduction(opts))

    def reduce(self, tensors: list[Tensor], opts: Any) -> Any:  # type: ignore[override]
        return _exchange("all_reduce", tensors, tensors if self.rank() == opts.rootRank else [], _reduction(opts))

    def broadcast(self, tensors: list[Tensor], opts: Any) -> Any:  # type: ignore[override]
        sent, kept = (tensors, []) if views.current().rank == opts.rootRank else ([], tensors)
        return _exchange("broadcast", sent, kept, root=opts.rootRank)

    def allgather(self, outputs: list[list[Tensor]], inputs: list[Tensor], opts: Any = None) -> Any:  # type: ignore[override]
        return _exchange("all_gather", inputs, outputs[0] if outputs else [])

    def all_gather_single(self, output: Tensor, tensor: Tensor, opts: Any = None) -> Any:
        return _exchange("all_gather", [tensor], output.view(-1).split(max(1, tensor.numel())))

    def scatter(self, outputs: list[Tensor], inputs: list[list[Tensor]], opts: Any) -> Any:  # type: ignore[override]
        return _exchange("scatter", inputs[0] if inputs else [], outputs, root=opts.rootRank)

    def reduce_scatter(self, outputs: list[Tensor], inputs: list[list[Tensor]], opts: Any = None) -> Any:  # type: ignore[override]
        return _exchange("reduce_scatter", inputs[0], outputs, _reduction(opts))

    def reduce_scatter_single(self, output: Tensor, tensor: Tensor, opts: Any = None) -> Any:
        return _exchange("reduce_scatter", tensor.tensor_split(self.size()), [output], _reduction(opts))

    def alltoall(self, outputs: list[Tensor], inputs: list[Tensor], opts: Any = None) -> Any:
        return _exchange("all_to_all", inputs, outputs)

    def all_to_all_single(self, output: Tensor, tensor: Tensor, got: list[int], sent: list[int], opts: Any) -> Any:  # type: ignore[override]
        def parts(whole: Tensor, sizes: list[int]) -> Sequence[Tensor]:
            return whole.split(sizes) if sizes else whole.tensor_split(self.size())

        return _exchange("all_to_all", parts(tensor, sent), parts(output, got))

    # Only the root of a `gather` has outputs. The others are the names of earlier releases of torch.
    gather, _allgather_base = allgather, all_gather_single  # type: ignore[assignment]
    _reduce_scatter_base, alltoall_base = reduce_scatter_single, all_to_all_single  # type: ignore[assignment]


def _refusing(name: str) -> Callable[..., NoReturn]:
    def refuse(*_: object, **__: object) -> NoReturn:
        raise UnsupportedError(
            f"HetGCStrategy's process group has no `{name}`, since no rank may wait for another. Use `all_reduce`,"
            f" `all_gather` or `broadcast` over all ranks:\n  {introspection.asking_line()}"
        )

    return refuse


for _name, _method in list(vars(Group).items()):
    if inspect.isfunction(_method):  # the compiler would take each for a frame of the step
        setattr(Group, _name, torch.compiler.disable(_method))
for _name in _REFUSED:
    setattr(Group, _name, _refusing(_name.strip("_")))


def is_foreign() -> bool:
    """Whether the script has made a default group of its own."""
    return dist.group.WORLD is not None and not isinstance(dist.group.WORLD, Group)


def install(view: views.View) -> None:
    """It lasts until `uninstall`, or until the script destroys it."""
    views.stand(view)
    if dist.group.WORLD is not None:
        return
    _installed.close()
    if BACKEND not in dist.Backend.backend_list:
        dist.Backend.register_backend(BACKEND, lambda store, rank, size, timeout: Group(rank, size), devices=["cpu"])
    with views.within(views.View()), replaced(sys, excepthook=sys.excepthook):  # torch would wrap that each time
        dist.init_process_group(BACKEND, store=dist.HashStore(), rank=0, world_size=1)
    torch_private.settle_compilers_rules()
    _installed.enter_context(replaced(dist, is_initialized=_is_initialized))
    _installed.enter_context(torch_private.replacing_in_c10d(objects.to_tensor, objects.from_tensor, _new_group))


def uninstall() -> None:
    _installed.close()
    if isinstance(dist.group.WORLD, Group):
        with views.within(views.View()):
            dist.destroy_process_group()
    views.stand(views.Actual())


@torch.compiler.disable  # type: ignore[untyped-decorator]
def _is_initialized() -> bool:
    asker = str(sys._getframe(2).f_globals.get("__name__"))  # past the decorator
    if asker == "torchmetrics.metric" and not is_foreign():
        return dist.group.WORLD is not None and _is_on_every_rank(sys._getframe(3).f_locals)
    if packages.is_lightning(asker) or asker.partition(".")[0] in _NOT_TOLD:
        return is_foreign() or (asker.startswith("torch.distributed") and dist.group.WORLD is not None)
    return dist.group.WORLD is not None


def _is_on_every_rank(syncing: dict[str, Any]) -> bool:
    """Whether all ranks update a metric, from the variables of its `sync`.

    Only in the script and in `setup` does each rank update its own.
    """
    view = views.current()
    if not isinstance(view, Processes) or not syncing.get("should_sync"):
        return False
    return view.holds_everywhere(syncing["self"].update_called)


def _new_group(ranks: Sequence[int] | None = None, *_: object, **__: object) -> Any:
    if ranks is not None and sorted(ranks) != list(range(views.current().size)):
        _refusing("new_group")()
    return dist.group.WORLD


def _answer(question: views.Question) -> int:
    torch_private.break_graph("it depends on whose batch this is")
    view = views.current()
    return view.answer(question, view.size if question == "world_size" else view.rank)


def _reduction(opts: Any) -> str:
    return "SUM" if opts is None else str(opts.reduceOp.op.name)


def _exchange(
    kind: Kind, inputs: Sequence[Tensor], outputs: Sequence[Tensor], reduction: str = "", root: int = 0
) -> Any:
    if any(each.layout is not torch.strided for each in inputs):
        _refusing(f"{kind}` of sparse tensors, only a dense `{kind}")()
    view = views.current()
    results = view.exchange(Contribution(kind, [each.detach() for each in inputs], reduction, root))
    if outputs and [each.numel() for each in outputs] != [each.numel() for each in results]:
        if introspection.asking_line().function.startswith("DistributedDataParallel."):
            _refusing("DistributedDataParallel")()
        raise NoRoomError(
            f"`{kind}` has room for {len(outputs)} tensors of {outputs[0].numel()} values, and gets {len(results)} of"
            f" {results[0].numel()}. Here `world_size` is {view.size}, so ask for it where it is used, and give every"
            f" rank's tensor the same shape:\n  {introspection.asking_line()}"
        )
    for output, result in zip(outputs, results, strict=False):
        output.data.copy_(result.reshape(output.shape))  # past autograd, as torch's own groups write
    return _done()
