"""`hetgc fit`, `validate`, `test` and `predict`, which are LightningCLI's."""

from lightning.pytorch.cli import LightningCLI

COMMANDS = {
    "fit": "train from a recipe or your own config files",
    "validate": "score a checkpoint on the validation set",
    "test": "score a checkpoint on the test set",
    "predict": "classify images with a checkpoint",
}


def run(words: list[str]) -> None:
    """Run the command line `words`, which starts with one of `COMMANDS`."""
    LightningCLI(args=words)
