"""Notices on rank 0 that the data of an evaluation is no longer what a worker builds from the mirrored state."""

from typing import Any

from lightning_hetgc.runtime.adapter import objects
from lightning_hetgc.runtime.adapter.evaluation import Evaluation, Part
from lightning_hetgc.runtime.mirror.evaluation.watch import describe
from lightning_hetgc.runtime.mirror.state import roots
from lightning_hetgc.runtime.mirror.state.graph import Depth, Graph
from lightning_hetgc.runtime.mirror.state.nodes import Difference
from lightning_hetgc.runtime.mirror.state.recorder import Recorder
from lightning_hetgc.runtime.protocol.changes import EVALUATION_DATA

# For later calls of the Trainer with the same workers.
_changed_earlier: dict[int, tuple[object, str]] = {}


class DatasetWatch:
    """It leaves out what the `recorder` watches, since changes to that are sent."""

    def __init__(self, loop: Evaluation, recorder: Recorder, workers_live_on: bool) -> None:
        self.loop, self._recorder = loop, recorder
        self._deepest = Depth.ALL if recorder.has_hooks else Depth.QUICK
        self._graphs: dict[int, Graph] = {}  # by dataset
        self._changed = _changed_earlier if workers_live_on else {}  # by id: the object, and what was done to it
        self._follow_loaders()

    @property
    def change(self) -> str | None:
        """A description of what has been done to the data, if anything has.

        It stands for as long as any loader reaches the object.
        """
        reached = (id(node.value) for graph in self._graphs.values() for node in graph.nodes())
        return next((self._changed[key][1] for key in reached if key in self._changed), None)

    def look(self, after: Part) -> None:
        """Building and loading may fill caches, as they do on a worker. The batches may have, in large values."""
        for graph in self._graphs.values():
            if after in ("waiting", "hooks"):
                # Not what a hook has merely put into the module: a worker gets a copy, which its loader does not use.
                graph.close([node.value for node in graph.nodes() if self._recorder.watches_as_data(node.value)])
            found, _ = graph.look(Depth.QUICK if after in ("loading", "step") else self._deepest)
            for each in filter(_matters, found if after in ("waiting", "hooks", "step") else ()):
                self._changed.setdefault(id(each.node.value), (each.node.value, describe(each)))
        if after == "building":
            self._follow_loaders()

    def _follow_loaders(self) -> None:
        usual = {id(loader.dataset): loader for loader in self.loop.loaders if roots.has_dataset(loader)}
        self._graphs = {key: self._graphs.get(key) or self._graph_of(loader) for key, loader in usual.items()}

    def _graph_of(self, loader: Any) -> Graph:
        graph = Graph({EVALUATION_DATA: roots.LoaderData(lambda: [loader])})
        graph.close([node.value for node in graph.nodes() if self._recorder.watches(node.value)])
        graph.read(self._deepest)
        return graph


def _matters(difference: Difference) -> bool:
    """A hook that reads a sample may make the dataset open its file."""
    if not difference.members:
        return difference != Difference(difference.node)
    pairs = ((old, objects.member(difference.node.value, key)) for key, old in difference.members.items())
    return not all((old is None or old is objects.ABSENT) and objects.is_local(new) for old, new in pairs)
