"""Trainers whose ranks all share one GPU, or the simulated device. Use them in a fresh process."""

import os

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CUDAAccelerator
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy, StrategyRegistry

from lightning_hetgc import HetGCStrategy
from tests import simulated_device
from tests.support import QUIET

GPU, SIMULATED = "cuda", simulated_device.NAME
ONE_DEVICE, DDP = "one device", "ddp"


class SharedGPU(CUDAAccelerator):
    """Lightning's own refuses to name a device twice."""

    @staticmethod
    def parse_devices(devices):
        return int(devices)

    @staticmethod
    def get_parallel_devices(devices):
        return [torch.device("cuda", 0)] * int(devices)


def has_gpu():
    enter(GPU)
    return torch.cuda.is_available()


def enter(place):
    if place == SIMULATED:
        simulated_device.install()
        simulated_device.share_memory()
    else:  # the suite hides it from every other test
        os.environ["CUDA_VISIBLE_DEVICES"] = os.environ["GPU_FOR_TESTS"]
        del os.environ["HIP_VISIBLE_DEVICES"]


def trainer(place, name, ranks, precision="32-true", strategy=(), **options):
    """Gloo knows nothing of the simulated device, so DDP stands beside that on the CPU."""
    kind = "cpu" if (place, name) == (SIMULATED, DDP) else place
    accelerator = {GPU: SharedGPU, SIMULATED: simulated_device.SimulatedAccelerator, "cpu": lambda: "cpu"}[kind]()
    if name == ONE_DEVICE:
        chosen = SingleDeviceStrategy(torch.device(kind, 0))
    elif name == DDP:
        chosen = DDPStrategy(process_group_backend="gloo", start_method="fork", gradient_as_bucket_view=True)
    else:
        chosen = HetGCStrategy(**{**StrategyRegistry[name]["init_params"], "start_method": "fork", **dict(strategy)})
    if place == SIMULATED and precision.endswith("mixed"):  # it has no autocast, but can scale the loss
        scaler = torch.amp.GradScaler(kind) if precision == "16-mixed" else None
        options["plugins"] = [MixedPrecision(precision, "xpu", scaler)]
    else:
        options["precision"] = precision
    options = {**QUIET, "use_distributed_sampler": True, **options, "accelerator": accelerator}
    return Trainer(**options, strategy=chosen, devices=1 if name == ONE_DEVICE else ranks)


def break_device(device):
    """For the rest of this process."""
    if device.type == SIMULATED:
        simulated_device.State.broken = True
    else:
        torch.zeros(1, device=device)[torch.full([1], 5, device=device)].cpu()
