"""Runs one call of the Trainer across the job.

The process that calls `fit` is this host's first rank under every start method, so the trained model, the callbacks
and the metrics are simply there afterwards. A child that dies is restarted instead of ending the job.
"""

import contextlib
import functools
import gc
import os
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import psutil
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import ClusterEnvironment
from lightning.pytorch.trainer.states import TrainerFn
from typing_extensions import override

from lightning_hetgc.runtime.adapter import launching, reporting
from lightning_hetgc.runtime.data import splitting
from lightning_hetgc.runtime.data.seeding import global_states, restore_global_states
from lightning_hetgc.runtime.errors import NO_RESTART, MismatchError, UnsupportedError, WorkerError, leave, log
from lightning_hetgc.runtime.launch import joining, placing, secret_file
from lightning_hetgc.runtime.launch.job import Job
from lightning_hetgc.runtime.launch.results import Raised, Result
from lightning_hetgc.runtime.launch.start_methods import (
    ForkStarter,
    ScriptStarter,
    SpawnStarter,
    cannot_differentiate,
    stop_sharing,
)
from lightning_hetgc.runtime.launch.supervisor import Supervisor
from lightning_hetgc.runtime.mirror.diagnosis import describe
from lightning_hetgc.runtime.processes import require_linux
from lightning_hetgc.runtime.protocol.authentication import Secret
from lightning_hetgc.runtime.protocol.placement import Placement
from lightning_hetgc.runtime.protocol.settings import Settings
from lightning_hetgc.runtime.roles.launch_info import LaunchInfo
from lightning_hetgc.runtime.roles.trainer_call import TrainerCall
from lightning_hetgc.runtime.transport.admission import introduce
from lightning_hetgc.runtime.transport.join_queue import make_room
from lightning_hetgc.runtime.transport.rendezvous import (
    MasterGone,
    Rendezvous,
    StoreAddress,
    TrainerCallOver,
    TrainerCallStore,
)
from lightning_hetgc.runtime.world import views

_SHORTEST_PATIENCE = 30.0  # a new interpreter needs time to import, however short `timeout` is
_TELLING_PATIENCE = 10.0  # rank 0 may have ended with the same error


class LaunchedStrategy(Protocol):
    """The strategy, as the launcher needs it."""

    _settings: Settings
    _call: TrainerCall | None
    cluster_environment: ClusterEnvironment | None

    def set_world_ranks(self) -> None: ...

    def _placement(self) -> Placement: ...

    def _set_rank(self, rank: int, world_size: int) -> None: ...

    def _prepare_fit(self, trainer: Trainer, placement: Placement) -> None: ...

    def _lack_of_devices(self, placement: Placement) -> str | None: ...


@dataclass(frozen=True)
class _Launch:
    trainer: Trainer
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    together: bool = True  # the workers run the call too

    @property
    def is_fit(self) -> bool:
        return self.trainer.state.fn == TrainerFn.FITTING


class Launcher(launching.LauncherBase):
    def __init__(self, strategy: LaunchedStrategy) -> None:
        self._strategy = strategy
        self._supervisor: Supervisor | None = None

    @property
    @override
    def is_interactive_compatible(self) -> bool:
        return self._strategy._settings.start_method == "fork"

    @override
    def kill(self, signum: Any) -> None:
        """Lightning calls this on SIGTERM. The workers are stopped when the loop has come to rest."""
        if self._supervisor is not None:
            self._supervisor.stop_restarting()

    @override
    def launch(self, function: Callable[..., Any], *args: Any, trainer: Trainer | None = None, **kwargs: Any) -> Any:
        assert trainer is not None
        assert trainer.state.fn is not None
        request, strategy = _Launch(trainer, function, args, kwargs), self._strategy
        settings, environment, placement = strategy._settings, strategy.cluster_environment, strategy._placement()
        assert environment is not None
        external, is_open = environment.creates_processes_externally, placement.may_grow or not placement.single_host
        whole_script = external or settings.start_method == "popen" or is_open
        if not whole_script:
            views.asked.clear()  # the other ranks begin as copies of this one
        if request.is_fit:
            strategy._prepare_fit(trainer, placement)
        else:
            given = [*args, *kwargs.values()]
            is_wanted = (
                placement.world_size > 1
                and not placement.late_joiner
                and (settings.share_evaluation or splitting.needs_workers(trainer, given, whole_script))
            )
            request = replace(request, together=is_wanted and _can_start(settings))
        if (placement.world_size == 1 and not is_open) or not (request.together or whole_script):
            return self._run(request, placement, LaunchInfo())

        require_linux("Running on more than one rank")
        patience = _patience(settings.timeout, whole_script)
        if (lack := strategy._lack_of_devices(placement)) is not None:
            _tell_master(request, environment, placement, lack)
            raise UnsupportedError(lack)
        with contextlib.ExitStack() as stack:
            job = Job.shared() if whole_script else stack.enter_context(contextlib.closing(Job()))
            try:
                call = job.next_call(trainer.state.fn.value, placement, environment, patience)
                if placement.rank == 0:
                    return self._lead(request, job, call, placement, external, whole_script)
                return self._work(request, job, call, placement, external)
            except MasterGone as error:
                raise self._left_behind(job.saw_the_end, error) from None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_supervisor": None}

    def _lead(
        self,
        request: _Launch,
        job: Job,
        call: TrainerCallStore,
        placement: Placement,
        external: bool,
        whole_script: bool,
    ) -> Any:
        call.open()
        call.publish("start", [global_states(), reporting.log_versions(request.trainer), request.together])
        launch = LaunchInfo(call, placement.world_size, job.patience, whole_script, set(job.absent))
        launch.lost, result = lambda: launch.absent, Result()
        try:
            if request.together:
                placement = self._settle(call, placement, job.patience)
                launch.world_size = placement.world_size
            _open_doors(call, placement, request.is_fit)
            starts = request.together and not external
            if starts and (supervisor := self._start_children(request, job, call, placement)) is not None:
                launch.ended, launch.stopping = supervisor.ended, supervisor.stop_restarting
                launch.lost = lambda: launch.absent | supervisor.gone()
                launch.absent -= set(range(placement.local_size))
            returned = self._run(request, placement, launch)
            result = Result.returning(request.trainer, launch, returned)
            return returned
        except Exception as error:
            raised = Raised.of(error, launch.secret) if whole_script else None
            # After the script's own exception, a worker that had not even joined yet goes on with the script too.
            spared = whole_script and not isinstance(error, WorkerError | MismatchError)
            others = set(range(1, placement.world_size)) - launch.unresponsive - launch.absent
            result = Result.of(request.trainer, launch.confirmed | (others if spared else set()), None, raised)
            raise
        finally:
            call.publish("result", result)
            if request.together:
                job.absent = set(range(1, placement.world_size)) - result.confirmed
                self._end_children(job, result)
            job.has_started |= request.together or external
            launch.lost = functools.partial(job.lost, placement.world_size)
            if request.is_fit:
                job.late_joiners = result.confirmed - set(range(placement.world_size))
            # Our own children need no waiting for here: the store outlives them.
            others = set(range(1 if external else placement.local_size, placement.world_size))
            job.last = call, (others - job.absent) | job.late_joiners

    def _work(self, request: _Launch, job: Job, call: TrainerCallStore, placement: Placement, external: bool) -> Any:
        result = Result()
        if not request.is_fit and not placement.late_joiner and call.wait_for_master("start"):
            request = replace(request, together=call.read("start")[2])  # only rank 0 has run all the hooks
        try:
            with contextlib.suppress(TrainerCallOver):
                if placement.late_joiner:
                    placement = self._settle(call, placement, job.patience)
                if request.together and not call.is_over() and placement.local_rank < placement.local_size:
                    placement = self._settle(call, placement, job.patience)
                    if not external:
                        self._start_children(request, job, call, placement)
                    job.saw_the_end = False
                    self._serve(request, call, placement)
                    job.saw_the_end = True
            call.wait_for_master("result")
            result = call.read("result")
            if not result.script_goes_on and call.is_latest():
                raise leave(placement.rank, "the run was interrupted")
            log_versions = call.read("start")[1] if call.has("start") else None
            # Last, because the master may then exit and take the store with it.
            if not (placement.late_joiner and placement.provisional):
                call.publish(f"left/{self._strategy._placement().rank}")
        finally:
            if request.together:
                self._end_children(job, result)
        self._attach(request, placement, LaunchInfo(call, workers_live_on=True)).go_on_with_script()
        if log_versions is not None:
            reporting.adopt_log_versions(request.trainer, log_versions)
        return result.adopt(request.trainer, call.rendezvous.secret)

    def _work_as_child(
        self, request: _Launch, address: StoreAddress, secret: Secret, name: str, patience: float, local_rank: int
    ) -> None:
        """The whole life of a forked or spawned worker."""
        os.environ["LOCAL_RANK"] = str(local_rank)
        self._strategy.set_world_ranks()
        placement = self._strategy._placement()
        stop_sharing(request.trainer.lightning_module)
        try:
            call = TrainerCallStore(Rendezvous.join(address, patience, secret), name)
            with contextlib.suppress(TrainerCallOver):
                placement = self._settle(call, placement, patience)
                self._serve(request, call, placement)
            with contextlib.suppress(MasterGone):
                call.publish(f"left/{placement.rank}")
        except MasterGone as error:
            raise self._left_behind(False, error) from None
        except Exception:
            if not call.is_over():
                raise
            raise SystemExit(1) from None

    def _left_behind(self, saw_the_end: bool, error: MasterGone) -> SystemExit:
        """A straggler that finishes after the master has exited must not make a good job look failed."""
        return leave(self._strategy._placement().rank, str(error), 0 if saw_the_end else NO_RESTART)

    def _serve(self, request: _Launch, call: TrainerCallStore, placement: Placement) -> None:
        if request.is_fit and self._strategy._settings.start_method == "fork" and (cause := cannot_differentiate()):
            introduce(call, placement, error=cause)
            raise SystemExit(NO_RESTART)
        introduce(call, placement)
        if not call.wait("start", call.is_over):
            raise TrainerCallOver
        streams, log_versions, _ = call.read("start")
        reporting.adopt_log_versions(request.trainer, log_versions)
        restore_global_states(streams)  # so that a random split in `setup` is the same everywhere
        # A worker gets weights and state from the master, and the checkpoint may be long gone when it restarts.
        try:
            with launching.without_checkpoints(request.trainer):
                self._run(request, placement, LaunchInfo(call, placement.world_size))
        except MasterGone:
            raise
        except Exception as error:
            introduce(call, placement, error=f"it failed outside a step:\n\n{describe(error)}")
            raise

    def _run(self, request: _Launch, placement: Placement, launch: LaunchInfo) -> Any:
        trainer_call = self._attach(request, placement, launch)
        try:
            with (
                trainer_call.running(request.is_fit, request.together),
                _shared_cores(placement.local_size if request.together else 1),
            ):
                return request.function(*request.args, **request.kwargs)
        finally:
            if request.together and request.trainer.strategy.root_device.type != "cpu":
                gc.collect()  # the roles' cycles hold several models of device memory, which the script may need next

    def _attach(self, request: _Launch, placement: Placement, launch: LaunchInfo) -> TrainerCall:
        self._strategy._call = TrainerCall(request.trainer, self._strategy._settings, placement, launch)
        return self._strategy._call

    def _settle(self, call: TrainerCallStore, placement: Placement, patience: float) -> Placement:
        if not isinstance(environment := self._strategy.cluster_environment, joining.LateJoinerEnvironment):
            placement = placing.settle(placement, call, patience)
        elif (placement := environment.assign_rank(placement, call)).provisional:
            raise TrainerCallOver
        self._strategy._set_rank(placement.rank, placement.world_size)
        self._strategy._settings.check_cluster(placement.world_size)
        return placement

    def _start_children(
        self, request: _Launch, job: Job, call: TrainerCallStore, placement: Placement
    ) -> Supervisor | None:
        if placement.local_size == 1:
            return None
        settings, address, secret = self._strategy._settings, call.rendezvous.address, call.rendezvous.job_secret
        if settings.start_method != "popen":
            work = functools.partial(self._work_as_child, request, address, secret, call.name, job.patience)
            self._supervisor = Supervisor((ForkStarter if settings.start_method == "fork" else SpawnStarter)(work))
        else:
            if job.supervisor is None:
                variables = {"MASTER_ADDR": address.host, "MASTER_PORT": address.port, "NODE_RANK": placement.node_rank}
                variables[secret_file.VARIABLE] = secret.text
                job.supervisor = Supervisor(ScriptStarter({name: str(value) for name, value in variables.items()}))
            self._supervisor = job.supervisor
        self._supervisor.keep_running(range(1, placement.local_size), placement.rank, settings.max_restarts)
        return self._supervisor

    def _end_children(self, job: Job, result: Result) -> None:
        supervisor, self._supervisor = self._supervisor, None
        if supervisor is not None:
            supervisor.kill_all_but(result.confirmed)
            if supervisor is not job.supervisor:
                supervisor.close(job.patience)


def _open_doors(call: TrainerCallStore, placement: Placement, is_fit: bool) -> None:
    if (obstacle := make_room(placement.world_size - 1)) is not None:
        raise UnsupportedError(f"Rank 0 cannot serve {placement.world_size} ranks: {obstacle}")
    if not placement.provisional:
        joining.announce_size(call, placement)
    if is_fit and (placement.may_grow or not placement.single_host):
        log.info("hetgc: a new host can join with HETGC_JOIN=1 and MASTER_PORT=%d", call.rendezvous.address.port)


def _tell_master(request: _Launch, environment: ClusterEnvironment, placement: Placement, error: str) -> None:
    """Otherwise it would wait for this rank, and then blame the network. On its own host it finds the same error."""
    if placement.node_rank and not placement.late_joiner and request.together and request.trainer.state.fn is not None:
        log.warning("hetgc: rank %d cannot take part: %s", placement.rank, error)
        with contextlib.suppress(MasterGone):
            call = Job.shared().next_call(request.trainer.state.fn.value, placement, environment, _TELLING_PATIENCE)
            introduce(call, placement, error=error)


def _can_start(settings: Settings) -> bool:
    """Whether there can be workers for an evaluation."""
    try:
        if settings.start_method == "fork":
            launching.check_can_fork()
    except RuntimeError:
        if settings.share_evaluation:
            warnings.warn(
                "Rank 0 evaluates alone, because workers cannot be forked once it has used CUDA.", stacklevel=1
            )
        return False
    return True


def _patience(timeout: float, whole_script: bool) -> float:
    """How long to wait for a rank to show up. One that runs the script again has as far to come as this process had."""
    head_start = min(max(0.0, time.time() - psutil.Process().create_time()), 600.0) if whole_script else 0.0
    return max(timeout, _SHORTEST_PATIENCE + 2 * head_start)


@contextlib.contextmanager
def _shared_cores(processes: int) -> Iterator[None]:
    """Take one process's share of the host's cores, unless the user has chosen a number of threads."""
    before = torch.get_num_threads()
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(max(1, min(before, launching.usable_cores() // processes)))
    try:
        yield
    finally:
        torch.set_num_threads(before)
