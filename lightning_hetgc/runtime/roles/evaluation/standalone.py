"""Starts and stops the cluster around a call of `validate`, `test` or `predict`."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator

import torch
from lightning.pytorch import Trainer

from lightning_hetgc.runtime.adapter import endings, reporting
from lightning_hetgc.runtime.errors import OnceOnly
from lightning_hetgc.runtime.mirror.state import contents
from lightning_hetgc.runtime.mirror.state.recorder import Recorder
from lightning_hetgc.runtime.protocol.messages import Context, Stop, Welcome, stop_for
from lightning_hetgc.runtime.protocol.settings import Settings
from lightning_hetgc.runtime.roles.cluster import Cluster
from lightning_hetgc.runtime.roles.evaluation.master import MasterEvaluation
from lightning_hetgc.runtime.roles.launch_info import LaunchInfo
from lightning_hetgc.runtime.schedule.audit.comparison import tolerance_for
from lightning_hetgc.runtime.schedule.orders import Task
from lightning_hetgc.runtime.schedule.planning.planner import Planner
from lightning_hetgc.runtime.tensors.weights import Layout


@contextlib.contextmanager
def leading(
    trainer: Trainer, settings: Settings, launch: LaunchInfo, recorder: Recorder, first_batches: int | None
) -> Iterator[MasterEvaluation | None]:
    """A worker that does not come or does not fit is done without, since rank 0 needs none."""
    device, module = trainer.strategy.root_device, trainer.lightning_module
    tolerance = tolerance_for(str(trainer.precision), device)
    cluster = Cluster(settings, launch, recorder.changes, device, tolerance, needs_all=False)
    stop = Stop("finished")
    try:
        with contextlib.ExitStack() as stack:
            if any(torch.nn.parameter.is_lazy(t) or t.is_sparse for t in (*module.parameters(), *module.buffers())):
                OnceOnly(settings.share_evaluation)(
                    "Rank 0 evaluates alone, because the model has lazy or sparse tensors."
                )
                yield None
            else:
                shared = _start(trainer, settings, launch, cluster, recorder, first_batches)
                yield stack.enter_context(contextlib.closing(shared))
    except BaseException as error:
        stop = stop_for(error)
        raise
    finally:
        cluster.close(stop)


def _start(
    trainer: Trainer,
    settings: Settings,
    launch: LaunchInfo,
    cluster: Cluster,
    recorder: Recorder,
    first_batches: int | None,
) -> MasterEvaluation:
    module, layout = trainer.lightning_module, Layout.of(trainer.lightning_module)
    seed = contents.digest(torch.get_rng_state())  # so that two calls draw differently, as on one device
    speeds = settings.speeds(launch.world_size)
    planner = Planner("naive", 0, len(speeds), speeds)
    welcome = Welcome(seed, 1, 0, layout.parameters, layout.buffers, 0, 0, False, (), False, False, 0.0)
    weights = cluster.open(dataclasses.replace(welcome, first_batches=first_batches), layout, planner)
    recorder.leave_to_weights([*module.parameters(), *module.buffers()])

    def prepare() -> Context:
        recorder.publish()
        weights.publish(layout.tensors(module))
        counters = trainer.current_epoch, 0, 0, trainer.global_step, False, trainer.accumulate_grad_batches
        return Context(*counters, 1.0, (), 0, (), reporting.monitored(trainer), recorder.serial)

    launching = Task(dataclasses.replace(prepare(), launching=True))
    cluster.await_workers(launching, functools.partial(endings.raise_on_sigterm, trainer))
    return MasterEvaluation(trainer, cluster, layout, seed, prepare)
