"""Reads the numbers in a CSV file, also after a spreadsheet has saved it again in its own way."""

import csv
import io
import math
import re
from collections.abc import Callable
from pathlib import Path

from lightning_hetgc.commands import files

_DELIMITERS = ",;\t|"
_NOT_UTF8 = "is not a CSV file in UTF-8. Pass the run's metrics.csv, saved as UTF-8 (in Excel, as 'CSV UTF-8')."
_BLANK = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_GROUPING = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3})")  # \s takes in the no-break spaces
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,696 is two numbers, in two countries


def read_columns(path: Path, is_header: Callable[[list[str]], bool], wanted: re.Pattern[str]) -> dict[str, list[float]]:
    """The numbers under the `wanted` names, trimmed and in lower case. What precedes the header is skipped."""
    data = files.read(path, 256, "Pass a checkpoint, or only the log's first line and its last ones.")
    try:
        delimiter, header, rows = _table(data.decode("utf-8-sig"), is_header)
    except UnicodeDecodeError:
        raise ValueError(f"{path} {_NOT_UTF8}") from None
    except csv.Error as error:
        raise ValueError(f"{path} is not a CSV file ({error}).") from None
    if not header and b"\0" in data:  # UTF-16 without a byte-order mark is valid UTF-8, with a zero beside each letter
        raise ValueError(f"{path} {_NOT_UTF8}")
    marks = {mark for _, row in rows for cell in row if (mark := _decimal_mark(cell))}
    mark = marks.pop() if len(marks) == 1 else None
    columns: dict[str, list[float]] = {name: [] for name in header if wanted.fullmatch(name)}
    for line, row in rows:
        if any(row[len(header) :]):
            raise ValueError(f"Line {line} of {path} has more cells than the header. Save it with other separators.")
        if [cell.lower() for cell in row] == header:
            continue
        for name, cell in zip(header, row, strict=False):
            if name in columns and cell.lower() not in _BLANK:
                try:
                    columns[name].append(_number(cell, mark, delimiter))
                except ValueError as error:
                    raise ValueError(f"Line {line} of {path} has {cell!r} for {name}, {error}.") from None
    return columns


def _table(text: str, is_header: Callable[[list[str]], bool]) -> tuple[str, list[str], list[tuple[int, list[str]]]]:
    declared = re.match(r'"?sep=(.)', text, re.IGNORECASE)
    for delimiter in (declared[1] if declared else "") + _DELIMITERS:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
        for _, row in rows:
            if is_header(header := [cell.lower() for cell in row]):
                return delimiter, header, list(rows)
    return ",", [], []


def _decimal_mark(cell: str) -> str | None:
    """The one that this number has for certain."""
    cell = _GROUPING.sub("", cell)
    marks = re.findall(r"[.,]", cell)
    if not marks or not re.fullmatch(r"[+-]?[\d.,]+([eE][+-]?\d+)?", cell) or _EITHER.fullmatch(cell):
        return None
    return marks[-1] if marks.count(marks[-1]) == 1 else None


def _number(cell: str, mark: str | None, delimiter: str) -> float:
    """`mark` is the decimal one that the file's other numbers agree on, if they do."""
    cell = _GROUPING.sub("", cell)
    mark = _decimal_mark(cell) or mark or ("." if delimiter == "," and "," not in cell else None)
    if mark is None and _EITHER.fullmatch(cell):
        raise ValueError("which could be a fraction or thousands. Save the file without separators for thousands")
    whole, _, fraction = cell.partition(mark or "\0")
    try:
        if re.fullmatch(r"[+-]?\d{1,3}([.,]\d{3})+", whole):
            whole = re.sub(r"[.,]", "", whole)
        if math.isfinite(value := float(f"{whole}.{fraction}" if fraction else whole)):
            return value
    except ValueError:
        pass
    raise ValueError("which is no number. Correct it, or empty the cell")
