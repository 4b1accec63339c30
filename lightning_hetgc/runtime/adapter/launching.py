"""The private parts of Lightning's launchers that ours shares."""

import sys

import torch
from lightning.fabric.strategies.launchers.multiprocessing import _check_missing_main_guard
from lightning.fabric.strategies.launchers.subprocess_script import _basic_subprocess_cmd, _hydra_subprocess_cmd
from lightning.fabric.utilities.data import _num_cpus_available
from lightning.fabric.utilities.imports import _IS_INTERACTIVE
from lightning.pytorch import Trainer
from lightning.pytorch.strategies.launchers.launcher import _Launcher
from lightning.pytorch.strategies.launchers.multiprocessing import _GlobalStateSnapshot

from lightning_hetgc.runtime.patching import replaced

LauncherBase = _Launcher
GlobalState = _GlobalStateSnapshot
check_main_guard = _check_missing_main_guard
usable_cores = _num_cpus_available


def check_can_fork() -> None:
    """Lightning 2.6's own check passes in a process that has used CUDA, and its children then fail one by one."""
    if torch.cuda.is_initialized():
        raise RuntimeError(
            "HetGCStrategy cannot fork its workers, because this process has already used CUDA, as a `fit` on a"
            " GPU does. In a notebook, restart the kernel. In a script, use `start_method='popen'` or `'spawn'`."
        )


def is_interactive() -> bool:
    return _IS_INTERACTIVE


def script_command(local_rank: int) -> tuple[list[str], str | None]:
    """The command that runs the user's script again, and the folder to run it in."""
    hydra = sys.modules.get("hydra.core.hydra_config")
    if hydra is not None and hydra.HydraConfig.initialized():
        command, folder = _hydra_subprocess_cmd(local_rank)
        return list(command), folder
    return list(_basic_subprocess_cmd()), None


def without_checkpoints(trainer: Trainer) -> replaced:
    """Within it a call loads neither the one that it was given, nor one that Lightning finds, such as SLURM's."""
    return replaced(trainer._checkpoint_connector, _select_ckpt_path=lambda *_, **__: None)
