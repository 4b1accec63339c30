"""Keeps the import paths of release 0.1.0 working. An old name gives the very module that replaced it."""

import importlib
import importlib.abc
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_HARNESS = ("namespaces", "ranks", "runs", "ssp", "strikes", "synthetic", "turns")
_MOVES = {
    **{name: f"commands.{name}" for name in ("cli", "configs", "demo", "plan", "trainer_cli")},
    "forecast": "commands.step_times",
    "bench.clusters": "commands.clusters",
    "bench.local": "commands.local",
    **{f"bench.{name}": f"bench.harness.{name}" for name in _HARNESS},
}
MOVED = {f"{__package__}.{old}": f"{__package__}.{new}" for old, new in _MOVES.items()}


class _Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, fullname: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        # An import returns whatever is in `sys.modules` once the module has run.
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def install() -> None:
    sys.meta_path.append(_Finder())
