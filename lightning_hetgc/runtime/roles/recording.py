"""Tells the master's recorder whose code is running, through the phases of one call of the Trainer."""

import contextlib
import weakref
from collections.abc import Iterable, Iterator

from lightning.pytorch import LightningModule, Trainer

from lightning_hetgc.runtime.adapter import user_hooks
from lightning_hetgc.runtime.adapter.evaluation import Part
from lightning_hetgc.runtime.adapter.fit import loops
from lightning_hetgc.runtime.mirror.state import roots
from lightning_hetgc.runtime.mirror.state.marks import Origin
from lightning_hetgc.runtime.mirror.state.recorder import Recorder
from lightning_hetgc.runtime.mirror.state.weight_use import WeightUse
from lightning_hetgc.runtime.protocol.changes import LOADERS, Path
from lightning_hetgc.runtime.roles.launch_info import LaunchInfo

_ORIGINS = {"hooks": Origin.HOOK, "loading": Origin.OWN_WORK, "step": Origin.EVALUATION}
# A worker that is restarted in a later fit has run the script, but none of the hooks of the earlier calls.
_changed_earlier: weakref.WeakKeyDictionary[LightningModule, list[Path]] = weakref.WeakKeyDictionary()


def changed_so_far(trainer: Trainer, launch: LaunchInfo) -> Iterable[Path]:
    """The paths of what the Trainer's calls have changed on the master."""
    return *_changed_earlier.get(trainer.lightning_module, ()), *(each.path for each in launch.changes)


@contextlib.contextmanager
def of_lone_evaluation(trainer: Trainer, launch: LaunchInfo) -> Iterator[None]:
    """The master evaluates alone. The rest of the workers' script must see what that does to the module."""
    recorder = Recorder(trainer, launch.secret, has_workers=True, only="module")
    with recorder.during(Origin.EARLIER, thorough=recorder.has_hooks):
        yield
    _pass_on(recorder, launch)


class Recording:
    """It exists on the master, in a call that the ranks run together, once the module has been set up."""

    def __init__(self, trainer: Trainer, launch: LaunchInfo, restores_checkpoint: bool) -> None:
        self._trainer, self._launch, self._restores = trainer, launch, restores_checkpoint
        self.recorder = Recorder(trainer, launch.secret, has_workers=launch.call is not None)
        self.recorder.resend(_changed_earlier.get(trainer.lightning_module, ()))
        if restores_checkpoint:  # only the master does, so what that changes has to be sent
            self.recorder.between_epochs(always=True)

    def setting_up(self) -> contextlib.AbstractContextManager[None]:
        """The code within this block runs on every rank."""
        return self.recorder.during(Origin.SET_UP, thorough=self._restores)

    def optimizers_exist(self) -> None:
        self.recorder.note(Origin.SET_UP)

    def evaluation_passes(self, what: Part) -> None:
        if what in _ORIGINS:
            self.recorder.note(_ORIGINS[what])

    @contextlib.contextmanager
    def building_loaders(self, loop: loops.FitLoop) -> Iterator[None]:
        """Workers build their own loaders, unless those depend on weights that a late worker would no longer get."""
        is_users = user_hooks.has_any(self._trainer, ["train_dataloader"])
        module = self._trainer.lightning_module
        weights = WeightUse([*module.parameters(), *module.buffers()])
        with self.recorder.during(Origin.LOADERS, thorough=is_users):
            self.recorder.mark(LOADERS)
            with weights if is_users else contextlib.nullcontext():
                yield
            if weights.seen:
                loop.loaders_use_weights = True
                self.recorder.reassign(Origin.REPLAYED)

    def end_fit(self) -> None:
        self.recorder.close()
        if self._launch.workers_live_on:
            _changed_earlier[self._trainer.lightning_module] = list(filter(_lasts, self.recorder.changed_paths()))

    def end_evaluation(self) -> None:
        if self._launch.workers_live_on:
            _pass_on(self.recorder, self._launch)


def _pass_on(recorder: Recorder, launch: LaunchInfo) -> None:
    recorder.publish()
    launch.changes = tuple(each for each in recorder.changes.since(0) if _lasts(each.path))


def _lasts(path: Path) -> bool:
    """Whether what is at this path outlives the call."""
    return path[0] not in (roots.DATA, roots.OPTIMIZERS)
