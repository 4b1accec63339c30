"""The public classes, for scripts that import Lightning as `pytorch_lightning`."""

from pytorch_lightning.strategies import ParallelStrategy

from lightning_hetgc._strategy import StrategyBase
from lightning_hetgc.callbacks import Fault, FaultInjector, ThroughputRebalancer
from lightning_hetgc.runtime.adapter import packages

__all__ = ["Fault", "FaultInjector", "HetGCStrategy", "ThroughputRebalancer"]


class HetGCStrategy(StrategyBase, ParallelStrategy):  # type: ignore[misc]
    __doc__ = StrategyBase.__doc__
    _package = packages.PYTORCH_LIGHTNING


HetGCStrategy._register()
