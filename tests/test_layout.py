import importlib
from pathlib import Path

import lightning_hetgc

PACKAGE = Path(lightning_hetgc.__file__).parent


def test_every_folder_says_its_job():
    for folder in {path.parent for path in PACKAGE.rglob("*.py")}:
        assert importlib.import_module(".".join(folder.relative_to(PACKAGE.parent).parts)).__doc__, folder
