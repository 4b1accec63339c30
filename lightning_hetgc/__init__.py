"""Heterogeneity-aware gradient coding for PyTorch Lightning.

Importing it registers the strategy's names with both `lightning.pytorch` and `pytorch_lightning`.
"""

from lightning_hetgc import pytorch_lightning as pytorch_lightning
from lightning_hetgc.callbacks import Fault, FaultInjector, ThroughputRebalancer
from lightning_hetgc.strategy import HetGCStrategy

__all__ = ["Fault", "FaultInjector", "HetGCStrategy", "ThroughputRebalancer"]
