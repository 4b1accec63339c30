"""Notices on rank 0 that the data of an evaluation is no longer what a worker builds from the mirrored state."""

from collections.abc import Callable, Iterable
from typing import Any

from lightning_hetgc.runtime.adapter.evaluation import Part
from lightning_hetgc.runtime.mirror.evaluation.watch import describe
from lightning_hetgc.runtime.mirror.state import roots
from lightning_hetgc.runtime.mirror.state.graph import Depth, Graph
from lightning_hetgc.runtime.mirror.state.nodes import Difference
from lightning_hetgc.runtime.protocol.changes import EVALUATION_DATA

# For later calls of the Trainer with the same workers. The graph keeps its dataset alive, and so its id unique.
_changed_earlier: dict[int, tuple[str, Graph]] = {}


class DatasetWatch:
    """It leaves out whatever `is_mirrored`, since changes to that are sent."""

    def __init__(self, is_mirrored: Callable[[object], bool], workers_live_on: bool) -> None:
        self._is_mirrored = is_mirrored
        self._graphs: dict[int, Graph] = {}  # by dataset
        self._changed = _changed_earlier if workers_live_on else {}

    @property
    def change(self) -> str | None:
        """Described. It stands for as long as its dataset is in use."""
        return next((self._changed[key][0] for key in self._graphs if key in self._changed), None)

    def follow(self, loaders: Iterable[Any]) -> None:
        """A dataset that is new is taken to be as the workers have it."""
        usual = {id(loader.dataset): loader for loader in loaders if roots.has_dataset(loader)}
        self._graphs = {key: self._graphs.get(key) or self._graph_of(loader) for key, loader in usual.items()}

    def look(self, after: Part) -> None:
        """Loading may fill caches and open files, as it does on a worker. So may the batches, in large values."""
        depth, is_loadings = (
            Depth.ALL if after in ("hooks", "batches") else Depth.QUICK,
            after in ("loading", "batches"),
        )
        for key, graph in self._graphs.items():
            if after == "hooks":  # the train loaders may have been built meanwhile, on the same data
                self._close_mirrored(graph)
            found = [] if key in self._changed else graph.look(depth)[0]
            if not is_loadings and (found := [each for each in found if each != Difference(each.node)]):
                self._changed[key] = describe(found[0]), graph

    def _graph_of(self, loader: Any) -> Graph:
        graph = Graph({EVALUATION_DATA: roots.LoaderData(lambda _: [loader])})
        self._close_mirrored(graph)
        graph.read(Depth.ALL)
        return graph

    def _close_mirrored(self, graph: Graph) -> None:
        graph.close([node.value for node in graph.nodes() if self._is_mirrored(node.value)])
