"""matplotlib, which is optional."""

from typing import Any


def pyplot() -> Any:
    try:
        import matplotlib

        matplotlib.use("Agg")
        import matplotlib.pyplot
    except ImportError:
        raise ValueError("drawing needs matplotlib. Install it, or the package's `plot` extra.") from None
    return matplotlib.pyplot
