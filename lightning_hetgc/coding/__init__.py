"""Gradient codes: which worker computes which partitions, and how the master recovers their sum."""

from lightning_hetgc.coding.arguments import SCHEMES
from lightning_hetgc.coding.code import Code
from lightning_hetgc.coding.schemes import build_code
from lightning_hetgc.coding.timing import lower_bound

__all__ = ["SCHEMES", "Code", "build_code", "lower_bound"]
