"""Stale-synchronous parallel training (Ho et al., 2013), the paper's inexact baseline. It is not one of our schemes.

A parameter server applies each worker's gradient as it arrives. A worker may run at most `staleness` batches ahead of
the slowest, and always gets the newest weights.
"""

import time
from collections.abc import Callable

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from lightning_hetgc.bench.harness.ranks import run_ranks
from lightning_hetgc.bench.harness.runs import Emulation

Loss = Callable[[nn.Module, Tensor], Tensor]  # of a model on the samples at some indices


def train(
    make_model: Callable[[], nn.Module],
    loss: Loss,
    samples: int,
    emulation: Emulation,
    learning_rate: float,
    staleness: int,
    seconds: float,
) -> list[tuple[float, float]]:
    """Return (time, loss on all samples) along the run. `learning_rate` is that of a synchronous global batch."""
    workers = len(emulation.speeds)

    def rank(number: int) -> list[tuple[float, float]]:
        dist.init_process_group("gloo", rank=number, world_size=workers + 1)
        torch.manual_seed(0)
        model = make_model()
        dist.barrier()
        if number:
            _work(model, loss, samples, emulation, number - 1)
        # One gradient from each worker moves the weights as far as one synchronous step does.
        snapshots = _serve(model, workers, learning_rate / workers, staleness, seconds)
        curve = []
        for moment, weights in snapshots:
            vector_to_parameters(weights, model.parameters())
            curve.append((moment, loss(model, torch.arange(samples)).item()))
        return curve

    return [(moment, value) for moment, value in run_ranks(workers + 1, rank)[0]]


def _serve(model: nn.Module, workers: int, rate: float, staleness: int, seconds: float) -> list[tuple[float, Tensor]]:
    weights = parameters_to_vector(model.parameters()).detach()
    gradient, clocks, waiting = torch.empty_like(weights), [0] * workers, set(range(workers))
    start = time.perf_counter()
    snapshots = [(0.0, weights.clone())]
    while (now := time.perf_counter() - start) < seconds:
        if now > snapshots[-1][0] + seconds / 40:
            snapshots.append((now, weights.clone()))
        for worker in [worker for worker in waiting if clocks[worker] - min(clocks) <= staleness]:
            waiting.remove(worker)
            dist.send(weights, worker + 1)
        worker = dist.recv(gradient) - 1
        weights.sub_(gradient, alpha=rate)
        clocks[worker] += 1
        waiting.add(worker)
    return [*snapshots, (now, weights)]


def _work(model: nn.Module, loss: Loss, samples: int, emulation: Emulation, worker: int) -> None:
    """Runs until the process is ended. It draws from all the data, so that no sample is tied to a slow worker."""
    weights = parameters_to_vector(model.parameters()).detach()
    dice, pace = torch.Generator().manual_seed(worker), emulation.seconds_per_sample / emulation.speeds[worker]
    while True:
        dist.recv(weights, 0)
        due = time.perf_counter() + emulation.batch_size * pace
        vector_to_parameters(weights, model.parameters())
        indices = torch.randperm(samples, generator=dice)[: emulation.batch_size]
        gradient = parameters_to_vector(torch.autograd.grad(loss(model, indices), list(model.parameters())))
        time.sleep(max(0.0, due - time.perf_counter()))
        dist.send(gradient, 0)
