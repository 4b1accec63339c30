"""The strategy, for scripts that import Lightning as `lightning` or `lightning.pytorch`."""

from lightning.pytorch.strategies import ParallelStrategy

from lightning_hetgc._strategy import StrategyBase
from lightning_hetgc.runtime.adapter import packages


class HetGCStrategy(StrategyBase, ParallelStrategy):
    __doc__ = StrategyBase.__doc__
    _package = packages.LIGHTNING


HetGCStrategy._register()
