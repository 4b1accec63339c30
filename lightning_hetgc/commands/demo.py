"""`hetgc demo`: the same training under several schemes, on unequal workers of which one stalls."""

import multiprocessing
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import torch
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from hetgc_monitor import record, timeline
from hetgc_monitor.text import table
from lightning_hetgc.callbacks import Fault, FaultInjector
from lightning_hetgc.commands.local import (
    PacedDDP,
    Recorder,
    in_child,
    local_strategy,
    local_trainer,
    logs_thrown_away,
    quiet,
)
from lightning_hetgc.runtime.errors import InputError
from lightning_hetgc.workloads import DigitsDataModule, ImageClassifier, SmallCNN

T = TypeVar("T")

EPOCHS = 7

_SPEEDS = (6, 5, 4, 1)
_SECONDS_PER_SAMPLE = 0.003  # at speed 1: long enough that the emulated time outweighs the real work on two cores
_STALLED_RANK = 2
_STALL_SECONDS = 0.2
_PARTITIONS = 8
_SEED = 0


@dataclass(frozen=True)
class Scenario:
    scheme: str
    stalls: bool


@dataclass(frozen=True)
class Measurement:
    scenario: Scenario
    loads: tuple[int, ...]  # by rank: how many partitions it held
    step_seconds: float
    accuracy: float
    weights: Tensor
    record: record.Record


_REFERENCE = Scenario("naive", stalls=False)  # the weights are compared with this run's
_BASELINE = Scenario("naive", stalls=True)  # and the step times with this one's
_CONTENDERS = (Scenario("heter_aware", stalls=True), Scenario("incremental", stalls=True))
_DDP, _HEALTHY_EPOCHS = "ddp", 2


def run(epochs: int = EPOCHS, out: Path | None = None) -> None:
    """Train once for each scenario, and print what was measured. The timeline goes to `out`."""
    print(_introduction(epochs), end="\n\n")
    with logs_thrown_away():
        reference, baseline, *contenders = (
            _announced(each, measure, epochs) for each in (_REFERENCE, _BASELINE, *_CONTENDERS)
        )
        healthy = {
            scheme: _announced(Scenario(scheme, stalls=False), _step_seconds, min(epochs, _HEALTHY_EPOCHS))
            for scheme in (_DDP, *(each.scheme for each in _CONTENDERS))
        }
    print(
        f"\n{_shares([baseline, *contenders])}\n\n{_results(reference, baseline, contenders)}\n\n{_beside_ddp(healthy)}"
    )
    _show_timeline(contenders[-1].record, out or Path(tempfile.mkdtemp(prefix="hetgc-demo-")))


def _show_timeline(found: record.Record, out: Path) -> None:
    print(
        f"\nThe last steps of {found.scheme} with the stall\n{timeline.as_text(found, timeline.last_steps(found, 3))}\n"
    )
    try:
        out.mkdir(parents=True, exist_ok=True)
        (out / record.NAME).write_bytes(found.encoded())
    except OSError as error:
        raise InputError(f"cannot write to {out}: {error.strerror}. Name another folder with --out.") from None
    timeline.run(out, steps=6)


def _announced(scenario: Scenario, train: Callable[[Scenario, int], T], epochs: int) -> T:
    # Flushed before the fork, or the workers would inherit the text and print it again.
    print(f"Training with {scenario.scheme}, {'a' if scenario.stalls else 'no'} stall ...", end=" ", flush=True)
    started = time.perf_counter()
    result = in_child(train, scenario, epochs)
    print(f"{time.perf_counter() - started:.0f} s")
    return result


def measure(scenario: Scenario, epochs: int) -> Measurement:
    """Train and test in real processes. Every scenario starts from the same weights and sees the same batches."""
    torch.manual_seed(_SEED)
    model, data, recorder = _classifier(), DigitsDataModule(), Recorder()
    faults = [Fault("delay", ranks=[_STALLED_RANK], seconds=_STALL_SECONDS)] if scenario.stalls else []
    strategy = local_strategy(scenario.scheme, partitions=_PARTITIONS, throughputs=_SPEEDS)
    injector = FaultInjector(_SPEEDS, _SECONDS_PER_SAMPLE, faults)
    with quiet():
        trainer = local_trainer(len(_SPEEDS), strategy, recorder, callbacks=[injector], max_epochs=epochs)
        trainer.fit(model, data)
        (scores,) = trainer.test(model, data, verbose=False)
    return Measurement(
        scenario,
        loads=tuple(int(recorder.values[f"hetgc/load/{rank}"][-1]) for rank in range(len(_SPEEDS))),
        # The first step also waits for the workers to warm up.
        step_seconds=statistics.fmean(recorder.values["hetgc/step_time"][1:]),
        accuracy=scores["test_top1"],
        weights=parameters_to_vector(model.parameters()).detach(),
        record=record.read(Path(trainer.default_root_dir)),
    )


def _classifier() -> ImageClassifier:
    return ImageClassifier(SmallCNN(), 10, nesterov=True, warmup=0.1)


def _step_seconds(scenario: Scenario, epochs: int) -> float:
    if scenario.scheme != _DDP:
        return measure(scenario, epochs).step_seconds
    data, times = DigitsDataModule(), multiprocessing.get_context("fork").SimpleQueue()
    paced = PacedDDP([data.batch_size * _SECONDS_PER_SAMPLE / speed for speed in _SPEEDS])
    clock = LambdaCallback(
        on_train_batch_end=lambda trainer, *_: times.put(time.perf_counter()) if trainer.is_global_zero else None
    )
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    with quiet(), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)  # Gloo announces its connections
        strategy = DDPStrategy(start_method="fork", cluster_environment=LightningEnvironment())
        local_trainer(len(_SPEEDS), strategy, callbacks=[paced, clock], max_epochs=epochs).fit(_classifier(), data)
    ends: list[float] = [times.get() for _ in iter(times.empty, True)]
    return (ends[-1] - ends[0]) / (len(ends) - 1)


def _introduction(epochs: int) -> str:
    return (
        f"A small CNN learns the UCI handwritten digits for {epochs} epoch{'s' * (epochs != 1)}, on {len(_SPEEDS)}"
        " worker processes.\n"
        "Their unequal speeds are emulated with sleep, and the strategy is told them.\n"
        f"Worker {_STALLED_RANK} stalls for {_STALL_SECONDS * 1000:.0f} ms at every step, under every scheme alike. The"
        " stall is finite\nbecause naive, which splits the batch evenly and waits for everyone as DDP does, could not\n"
        "finish otherwise."
    )


def _shares(measurements: Sequence[Measurement]) -> str:
    rows = [["worker", "emulated speed", *(each.scenario.scheme for each in measurements)]]
    for rank, speed in enumerate(_SPEEDS):
        name = f"{rank} (stalls)" if rank == _STALLED_RANK else str(rank)
        rows.append([name, f"{speed}x", *(f"{each.loads[rank] / _PARTITIONS:.1%}" for each in measurements)])
    rows.append(["total", "", *(f"{sum(each.loads) / _PARTITIONS:.1%}" for each in measurements)])
    return (
        f"Who got how much of each batch\n{table(rows)}\n"
        "A total above 100% is the price: redundant work, so that a step can do without any one worker.\n"
        "The incremental scheme starts with none, and orders a late worker's share again within the step."
        + "".join(
            f"\nWorker {rank} gets no share under {each.scenario.scheme}: even one of the {_PARTITIONS} partitions"
            "\nwould make it the last to finish. With more and smaller partitions it would get some."
            for each in measurements
            for rank, load in enumerate(each.loads)
            if not load
        )
    )


def _results(reference: Measurement, baseline: Measurement, contenders: Sequence[Measurement]) -> str:
    rows = [["scheme", "stall", "step time", "speed-up", "test accuracy", "weight distance"]]
    for each in (reference, baseline, *contenders):
        distance = (each.weights - reference.weights).norm() / reference.weights.norm()
        rows.append(
            [
                each.scenario.scheme,
                "yes" if each.scenario.stalls else "no",
                f"{each.step_seconds * 1000:.0f} ms",
                f"{baseline.step_seconds / each.step_seconds:.1f}x" if each.scenario.stalls else "-",
                f"{each.accuracy:.1%}",
                "-" if each is reference else f"{distance:.1e}",
            ]
        )
    return (
        f"What came of it\n{table(rows)}\n"
        "Step time is the mean after the first step. Speed-up is over naive with the same stall.\n"
        "Weight distance is the relative L2 distance from the run with no stall. One float32\n"
        f"rounding is about {torch.finfo(torch.float32).eps:.0e}."
    )


def _beside_ddp(seconds: dict[str, float]) -> str:
    rows = [[scheme, f"{each * 1000:.0f} ms", f"{seconds[_DDP] / each:.1f}x"] for scheme, each in seconds.items()]
    return (
        f"When nobody stalls\n{table([['scheme', 'step time', 'speed-up over DDP'], *rows])}\n"
        "DDP gives every worker the same share, and waits for the slowest. On equal workers heter_aware\n"
        "would take twice DDP's time, and incremental about the same."
    )
