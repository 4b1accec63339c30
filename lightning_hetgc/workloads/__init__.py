"""The models and data modules of the demo and the recipes. They are ordinary Lightning code, for any strategy."""

from lightning_hetgc.workloads.cifar10 import CIFAR10DataModule
from lightning_hetgc.workloads.classifier import ImageClassifier
from lightning_hetgc.workloads.digits import DigitsDataModule
from lightning_hetgc.workloads.folders import DataError
from lightning_hetgc.workloads.imagenet import ImageNetDataModule
from lightning_hetgc.workloads.networks import AlexNet, ResNet34, SmallCNN

__all__ = [
    "AlexNet",
    "CIFAR10DataModule",
    "DataError",
    "DigitsDataModule",
    "ImageClassifier",
    "ImageNetDataModule",
    "ResNet34",
    "SmallCNN",
]
