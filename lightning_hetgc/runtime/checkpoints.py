"""The strategy's own entry in a checkpoint. It holds only plain values, so the file loads without this package."""

from typing import Any

from lightning_hetgc.runtime.errors import UnsupportedError

KEY = "hetgc"
FORMAT = 1


def read(entry: dict[str, Any] | None) -> dict[str, Any] | None:
    """Bring a stored entry to the current format. Another strategy's checkpoint has none."""
    if entry is not None:
        check_format("checkpoint", entry, FORMAT)
    return entry


def check_format(what: str, entry: dict[str, Any], newest: int) -> None:
    if entry["format"] > newest:
        raise UnsupportedError(
            f"This {what} has format {entry['format']}, and this release of lightning_hetgc reads formats up to"
            f" {newest}. Upgrade lightning_hetgc."
        )
