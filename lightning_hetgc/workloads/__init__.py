"""The models and data modules of the demo and the recipes. They are ordinary Lightning code, for any strategy."""

from lightning_hetgc.workloads.classifier import ImageClassifier
from lightning_hetgc.workloads.digits import DigitsDataModule
from lightning_hetgc.workloads.networks import SmallCNN

__all__ = ["DigitsDataModule", "ImageClassifier", "SmallCNN"]
