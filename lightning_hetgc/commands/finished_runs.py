"""What `hetgc plan --run` learns from a run's record, log or checkpoint."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import yaml

from hetgc_monitor import record
from lightning_hetgc.callbacks import ThroughputRebalancer
from lightning_hetgc.commands import configs, files, spreadsheets
from lightning_hetgc.runtime.adapter import checkpoints
from lightning_hetgc.runtime.launch import checkpoint_files

_SPEED, _GLOBAL_BATCH = re.compile(r"hetgc/speed/(\d+)"), "hetgc/global_batch"
_WANTED = re.compile(f"{_SPEED.pattern}|{_GLOBAL_BATCH}")
_NAME = re.compile(r"step|hetgc/[\w/]+")
_NOT_LOGGED = (
    "The run was too short, or not under HetGCStrategy: speeds are logged every `log_every_n_steps` steps, 50 by"
    " default. Train for longer, lower that, or pass a checkpoint."
)
_NOT_SAVED = (
    "They are saved after five steps under HetGCStrategy with `throughputs=None`. The run may have been too short."
)


@dataclass(frozen=True)
class FinishedRun:
    speeds: dict[int, float]  # by rank
    batch_size: int | None  # each worker's part of a global batch


def read(path: Path) -> FinishedRun:
    if path.name == record.NAME or (path / record.NAME).exists():
        return _from_record(path)
    if path.is_dir():
        path = _log_in(path)
    files.check_regular(path)
    with path.open("rb") as file:
        is_checkpoint = path.suffix.lower() in (".ckpt", ".pt", ".pth") or file.read(4) == checkpoint_files.ZIP
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise ValueError(f"{path} is a workbook. Save it as CSV.")
    speeds, whole = _from_checkpoint(path) if is_checkpoint else _from_log(path)
    return FinishedRun(speeds, max(1, round(whole / len(speeds))) if whole else _configured_batch_size(path))


def _from_record(path: Path) -> FinishedRun:
    found = record.read(path)
    if not (speeds := {each.rank: each.speed for each in found.workers if each.speed}):
        raise ValueError(f"{path} holds no measured speeds. The run has had too few steps.")
    return FinishedRun(speeds, max(1, round(found.global_batch / len(speeds))))


def _log_in(folder: Path) -> Path:
    if (folder / "metrics.csv").exists():
        return folder / "metrics.csv"
    if runs := sorted(folder.glob("version_*")):
        raise ValueError(f"{folder} holds runs. Name one of them, such as {runs[-1]}.")
    if saved := [*folder.glob("*.ckpt"), *folder.glob("checkpoints/*.ckpt")]:
        return max(saved, key=lambda path: path.stat().st_mtime)
    raise ValueError(
        f"{folder} holds no measured speeds: it has no {record.NAME}, metrics.csv or checkpoint. The run has not come"
        " to its first step, or is of another strategy or an earlier release."
    )


def _from_log(path: Path) -> tuple[dict[int, float], float | None]:
    def is_header(cells: list[str]) -> bool:
        return any(map(_NAME.fullmatch, cells))

    columns = spreadsheets.read_columns(path, is_header, _WANTED)
    speeds = {int(m[1]): values[-1] for name, values in columns.items() if values and (m := _SPEED.fullmatch(name))}
    if not speeds and path.suffix.lower() != ".csv":
        raise ValueError(f"{path} is not a checkpoint, nor a log with speeds. Pass the run's metrics.csv.")
    if not speeds:
        raise ValueError(f"{path} holds no measured speeds. {_NOT_LOGGED}")
    return speeds, next(reversed(columns.get(_GLOBAL_BATCH, [])), None)


def _from_checkpoint(path: Path) -> tuple[dict[int, float], float | None]:
    try:
        saved = torch.load(path, map_location="meta", weights_only=True)
        rebalancer, states = ThroughputRebalancer(), saved.get("callbacks", {})
    except Exception as error:
        checkpoint_files.check_file(path)
        raise ValueError(
            f"{path} is not a checkpoint of plain values ({type(error).__name__}). Pass the run's metrics.csv."
        ) from None
    if (state := states.get(rebalancer.state_key)) is not None:
        rebalancer.load_state_dict(state)
    if not rebalancer._speeds:
        raise ValueError(f"{path} holds no measured speeds. {_NOT_SAVED}")
    entry = _dig(saved, "loops", "fit_loop", "state_dict", checkpoints.KEY)
    size = _dig(entry, "feed", "batch_size")
    return rebalancer._speeds, size and size * entry["workers"]


def _configured_batch_size(path: Path) -> int | None:
    """Release 0.1.0 logged none, but LightningCLI and `save_hyperparameters` keep it beside the log."""
    folder = path.absolute().parent
    folder = folder.parent if folder.name == "checkpoints" else folder
    for name in ("config.yaml", "hparams.yaml"):
        try:
            settings = yaml.safe_load(configs.read(folder / name))
        except UnicodeError as error:  # skipping it would give a plan for another batch size
            raise ValueError(f"Cannot read the run's batch size from {folder / name}: {error}") from None
        except (OSError, ValueError, yaml.YAMLError):
            continue
        for keys in (("data", "init_args"), ("data",), ()):
            if isinstance(size := _dig(settings, *keys, "batch_size"), int):
                return size
    return None


def _dig(value: Any, *keys: str) -> Any:
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value
