"""Finds the packaged recipes, and reads config files."""

from pathlib import Path

import yaml
from yaml.reader import Reader, ReaderError

from lightning_hetgc.commands import files

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # the one that jsonargparse chooses


def recipes() -> dict[str, Path]:
    """The recipes and overlays by name. A wheel has them inside the package, and a checkout beside it."""
    package = Path(__file__).parents[1]
    folder = package / "recipes" if (package / "recipes").is_dir() else package.parent / "recipes"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def locate(value: str) -> str:
    """What to read for `--config value`. A file of that name comes before a recipe."""
    path = Path(value)
    # Inline YAML, URLs and standard input are the parser's business.
    if ":" in value or value == "-" or (path.exists() and not path.is_dir()):
        return value
    name = value.removeprefix("recipes/").removesuffix(".yaml").lower().replace("-", "_")
    if name not in (known := recipes()):
        raise ValueError(f"--config {value} is neither a file nor a recipe. The recipes are: {', '.join(known)}.")
    return str(known[name])


def read(path: Path) -> str:
    """The text of a config file. What YAML would misread is refused, and a wrong encoding raises UnicodeError."""
    data = files.read(path, 16, "Is it a config?")
    try:
        # YAML's own rule: UTF-8, or UTF-16 after a byte-order mark.
        text: str = Reader(data).prefix(len(data)).strip("\ufeff\0").replace("\r\n", "\n")
    except ReaderError as error:
        line = data.count(b"\n", 0, error.position) + 1
        where = f"Its line {line}" if error.encoding == "utf-8" else "It"
        raise UnicodeError(f"{where} is not UTF-8 text. Save the file as UTF-8.") from None
    try:
        root = yaml.compose(text, _LOADER)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        content = [*text.split("\n"), ""][line]
        raise ValueError(f"It is not valid YAML at or before line {line + 1}, {content!r}: {error.problem}.") from None
    if root is None:
        raise ValueError("It has no settings.")
    _check(root, set())
    return text


def _check(node: yaml.Node, seen: set[int]) -> None:
    if id(node) in seen:  # an alias
        return
    seen.add(id(node))
    if isinstance(node, yaml.MappingNode):
        lines: dict[str, int] = {}
        for key, value in node.value:
            line = key.start_mark.line + 1
            if (name := str(key.value)) in lines and name != "<<":
                raise ValueError(f"{name!r} is set on line {lines[name]} and again on line {line}. Merge the two.")
            lines[name] = line
            _check(value, seen)
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _check(item, seen)
