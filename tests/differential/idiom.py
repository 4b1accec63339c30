"""What an idiom is made of."""

from dataclasses import dataclass, field

DDP, ALONE = "ddp", "one device"


@dataclass(frozen=True)
class Idiom:
    """Some lines that people write, and what may be expected of them.

    Attributes:
        code: The lines, by the slot of `source.TEMPLATE` or the name of the hook that they go into.
        values: Expressions that are compared after the fit, by name. Parameters, logs and files always are.
        traits: What `grammar` needs to know to tell which idioms go together.
        combined: For the values whose names begin so, the "mean" or "sum" over DDP's ranks is right too.
        references: Slots that read otherwise under `DDP` or `ALONE`, to give those the same batches or a right result.
    """

    name: str
    code: dict[str, str]
    values: dict[str, str] = field(default_factory=dict)
    traits: frozenset[str] = frozenset()
    combined: dict[str, str] = field(default_factory=dict)
    references: dict[str, dict[str, str]] = field(default_factory=dict)


def idiom(name, traits="", *, values=(), combined=(), ddp=(), alone=(), **code):
    references = {DDP: dict(ddp), ALONE: dict(alone)}
    return Idiom(name, code, dict(values), frozenset(traits.split()), dict(combined), references)


def attributes(*names):
    return {name: f"self.{name}" for name in names}
