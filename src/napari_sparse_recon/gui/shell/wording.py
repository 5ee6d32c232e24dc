"""This module words a result's notes, as a widget lists them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ...core.messages import Remark, as_remark
from ..controls.status import axis_names, capitalized


@dataclass(frozen=True)
class _ByChannel:
    """This is a figure of which each channel has its own."""

    values: tuple[Any, ...]

    def __format__(self, spec: str) -> str:
        shown = [format(value, spec) for value in self.values]
        return shown[0] if len(set(shown)) == 1 else " / ".join(shown)


def note_list(notes: Sequence[str], channel_names: Sequence[str], labels: Mapping[str, str]) -> str:
    """Return a line for each note. Those of several channels that differ only in their figures share one."""
    remarks = [as_remark(note) for note in notes if note]
    all_channels = sorted({remark.channel for remark in remarks if remark.channel is not None})
    kinds: dict[Any, list[Remark]] = {}
    for remark in remarks:
        kinds.setdefault(remark if remark.channel is None else remark.kind, []).append(remark)
    lines = []
    for alike in kinds.values():
        text = _side_by_side(alike).worded(labels, axis_names(channel_names)).rstrip(".")
        channels = [remark.channel for remark in alike if remark.channel is not None]
        if channels and channels != all_channels:
            names = (channel_names[channel] if channel_names else f"Channel {channel}" for channel in channels)
            lines.append(f"{' / '.join(names)}: {text}")
        else:
            lines.append(capitalized(text))
    return "\n".join(f"• {line}" for line in lines)


def _side_by_side(alike: Sequence[Remark]) -> Remark:
    def figure(values: Sequence[Any]) -> Any:
        if all(isinstance(value, Remark) for value in values):
            return _side_by_side(values)
        return values[0] if len(set(values)) == 1 else _ByChannel(tuple(values))

    figures = {name: figure([remark.figures[name] for remark in alike]) for name in alike[0].figures}
    return alike[0].changed(channel=None, figures=figures)
