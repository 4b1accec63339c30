"""Heterogeneity-aware gradient coding for PyTorch Lightning."""

from lightning.pytorch.strategies import StrategyRegistry

from lightning_hetgc.callbacks import Fault, FaultInjector, ThroughputRebalancer
from lightning_hetgc.strategy import HetGCStrategy

__all__ = ["Fault", "FaultInjector", "HetGCStrategy", "ThroughputRebalancer"]

HetGCStrategy.register_strategies(StrategyRegistry)
