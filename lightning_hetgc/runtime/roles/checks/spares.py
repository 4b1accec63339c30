"""Keeps a checkpoint within reach until every rank that has worked on the model since has been checked.

Lightning removes or overwrites one as soon as it has written the next. Before that, it gets a second, hidden name.
"""

import contextlib
import math
import os
from pathlib import Path
from typing import NamedTuple


class _Saved(NamedTuple):
    batches: int  # that this fit had begun
    step: int


class SpareCheckpoints:
    def __init__(self) -> None:
        self._visible: dict[Path, _Saved] = {}
        self.hidden: dict[Path, _Saved] = {}

    def note(self, path: Path, batches: int, step: int) -> None:
        self._visible[path] = _Saved(batches, step)

    def before_loss(self, path: Path) -> None:
        if (saved := self._visible.pop(path, None)) is not None:
            with contextlib.suppress(OSError):  # not every file system has hard links
                (spare := path.with_name(f".hetgc-spare-{saved.step}")).unlink(missing_ok=True)
                self.hidden.pop(spare, None)
                os.link(path, spare)
                self.hidden[spare] = saved

    def prune(self, right_until: float = math.inf) -> None:
        """Two stay at most: the newest checkpoint that is known to be right, and the one that will be so next."""
        later = [path for path, saved in self.hidden.items() if saved.batches > right_until]
        needed = {self._newest(right_until), *later[:1]} if right_until < math.inf else set()
        for path in self.hidden.keys() - needed:
            del self.hidden[path]
            with contextlib.suppress(OSError):
                path.unlink()

    def secure(self, right_until: int) -> str | None:
        """Give the newest checkpoint from up to then a name of its own for good."""
        if (path := self._newest(right_until)) is None:
            return None
        kept = path.with_name(f"hetgc-before-fault-step={(self.hidden | self._visible)[path].step}.ckpt")
        with contextlib.suppress(OSError):
            kept.unlink(missing_ok=True)
            os.link(path, kept)
        return str(kept) if kept.exists() else None

    def _newest(self, until: float) -> Path | None:
        known = {path: saved for path, saved in (self._visible | self.hidden).items() if saved.batches <= until}
        return max(known, key=known.__getitem__, default=None)
