"""Refuses a `training_step` that advances an environment, as reinforcement learning's often do."""

from torch import nn

from lightning_hetgc.runtime.errors import UnsupportedError
from lightning_hetgc.runtime.mirror.state.nodes import Difference
from lightning_hetgc.runtime.protocol.changes import as_attribute


def check(difference: Difference) -> None:
    for node in () if difference.node.of_optimizer else difference.node.lineage():
        kind = type(node.value)
        has_episodes = all(callable(getattr(kind, name, None)) for name in ("reset", "step"))  # Gymnasium's protocol
        if has_episodes and not issubclass(kind, nn.Module):
            raise UnsupportedError(
                f"`training_step` advances the environment `{as_attribute(node.path)}`. Under DDP each rank plays a"
                " game of its own, and HetGCStrategy keeps only rank 0's state. Collect experience"
                " in `on_train_batch_start`, `on_train_batch_end` or the train stream, which run once and on rank 0."
            )
