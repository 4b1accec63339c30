"""Plain tables, and outside text made safe for a terminal."""

from collections.abc import Sequence


def printable(text: str, longest: int = 2000) -> str:
    """Escape what a terminal would act on or hide, such as escape sequences and changes of direction."""
    shown = "".join(
        each if each.isprintable() else each.encode("unicode_escape").decode() for each in text[: longest + 1]
    )
    return shown if len(shown) <= longest else shown[: longest - 3] + "..."


def table(rows: Sequence[Sequence[str]], left: int = 1, gap: int = 3) -> str:
    """So many columns are aligned to the `left`, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligned = ([(str.ljust if i < left else str.rjust)(cell, widths[i]) for i, cell in enumerate(row)] for row in rows)
    return "\n".join(("  " + (" " * gap).join(cells)).rstrip() for cells in aligned)


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
