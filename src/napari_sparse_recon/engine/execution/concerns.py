"""Gathering the notes or warnings of a run's channels and pieces into a few."""

import re
from collections.abc import Iterable, Mapping

Position = Mapping[str, int]

FIGURE = re.compile(r"[-−]?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
_FRAMES_NAMED = 3


def gather(found: Iterable[tuple[Position, str]], frames: int) -> tuple[str, ...]:
    """One sentence for each kind, led by where it holds unless that is all the `frames`.

    Sentences that differ only in their figures are of one kind, and the first stands for them all.
    """
    kinds: dict[str, tuple[str, dict[str, None]]] = {}
    for position, sentence in found:
        _, places = kinds.setdefault(kind_of(sentence), (sentence, {}))
        places[" ".join(f"{axis}={index}" for axis, index in position.items())] = None
    return tuple(
        sentence if len(places) >= frames else f"{_where(list(places))}: {sentence}"
        for sentence, places in kinds.values()
    )


def kind_of(sentence: str) -> str:
    return FIGURE.sub("#", sentence)


def _where(places: list[str]) -> str:
    unnamed = len(places) - _FRAMES_NAMED
    return f"At {', '.join(places[:_FRAMES_NAMED])}" + (f" and {unnamed} more" if unnamed > 0 else "")
