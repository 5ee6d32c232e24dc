"""The engine's sentences, as a widget shows them."""

import re
from collections.abc import Mapping, Sequence

from ...engine.execution.concerns import FIGURE
from ..controls.status import capitalized

COLOURS = ("red", "green", "blue", "alpha")
_CHANNEL_NOTE = re.compile(r"channel (\d+): (.*)", re.DOTALL)


def with_labels(text: str, labels: Mapping[str, str]) -> str:
    """Settings are called by their `labels`. A name that is also a word counts only at the start."""

    def label(found: re.Match[str]) -> str:
        is_name = "_" in found[0] or found[0] in ("na", "psf", "fwhm", "venc", "tol") or not found.start()
        return labels.get(found[0], found[0]) if is_name else found[0]

    return re.sub(r"(?<![\w/\\'\"-])[a-z][a-z_]*(?![\w/\\'\"-]|\.\w)", label, text)


def with_channel_names(text: str, names: Sequence[str]) -> str:
    text = re.sub(r"\bC=(\d+)", lambda found: names[int(found[1])], text) if names else text
    text = re.sub(r"\bS=([0-3])\b", lambda found: COLOURS[int(found[1])], text)
    return re.sub(r"^At ", "In ", text) if text.startswith(tuple(f"At {name}" for name in (*names, *COLOURS))) else text


def note_list(notes: Sequence[str], channel_names: Sequence[str] = ()) -> str:
    """A line for each note. Those of several channels that differ only in their figures share one."""
    kinds: dict[str, dict[int, str]] = {}
    channels = sorted({int(found[1]) for note in notes if (found := _CHANNEL_NOTE.fullmatch(note))})
    for note in (note.rstrip(".") for note in notes if note):
        if found := _CHANNEL_NOTE.fullmatch(note):
            kinds.setdefault(FIGURE.sub("#", found[2]), {})[int(found[1])] = found[2]
        else:
            kinds[with_channel_names(note, channel_names)] = {}
    lines = []
    for kind, own in kinds.items():
        text = _merged(list(own.values())) if own else kind
        if own and list(own) != channels:
            lines.append(
                f"{' / '.join(channel_names[each] if channel_names else f'Channel {each}' for each in own)}: {text}"
            )
        else:
            lines.append(capitalized(text))
    return "\n".join(f"• {line}" for line in lines)


def _merged(alike: Sequence[str]) -> str:
    columns = zip(*map(FIGURE.findall, alike), strict=True)
    figures = (column[0] if len(set(column)) == 1 else " / ".join(column) for column in columns)
    return FIGURE.sub(lambda _: next(figures), alike[0])
