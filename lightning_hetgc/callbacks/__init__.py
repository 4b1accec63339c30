"""Callbacks that work with `HetGCStrategy`."""

from lightning_hetgc.callbacks.faults import Fault, FaultInjector
from lightning_hetgc.callbacks.rebalancer import ThroughputRebalancer

__all__ = ["Fault", "FaultInjector", "ThroughputRebalancer"]
