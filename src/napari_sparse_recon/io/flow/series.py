"""This module joins several files as the frames of one series."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.messages import gather
from .. import messages
from ..listing import counter_of, gaps_in, visible_entries
from .field import FlowField

_SAME_PLACE = 0.05
"""This is a share of a step."""
_TRIED = 3


def frames_in(folder: Path, holds_flow: Callable[[Path], bool]) -> list[Path]:
    """Return the most numerous files whose names differ only in their numbers; if none do, the flow fields of one kind.

    A damaged file among the first is kept, so that it is reported and leaves no gap in time.
    """
    alike = defaultdict(list)
    kinds: dict[str, list[Path]] = defaultdict(list)
    for entry in visible_entries(folder):
        if entry.is_file():
            alike[re.sub(r"\d+", "#", entry.name.lower())].append(entry)
    for files in sorted(alike.values(), key=len, reverse=True):
        if any(map(holds_flow, files[:_TRIED])):
            if len(files) > 1:
                return files
            kinds[files[0].suffix.lower()] += files
    return max(kinds.values(), key=len, default=[])


def joined(frames: Sequence[FlowField], files: Sequence[Path]) -> FlowField:
    names = [file.name for file in files]
    first, space = frames[0], frames[0].data.shape[-len(frames[0].spacing) :]
    for frame, name in zip(frames, names, strict=True):
        if _grid(frame) != _grid(first) or not _lies_over(frame, first):
            places = [f"{_grid(each)} from ({', '.join(f'{n:g}' for n in each.origin)})" for each in (frame, first)]
            raise ValueError(f"{name} is no frame of the series of {names[0]}: it has {', not '.join(places)}.")
    data = [frame.data.reshape(len(frame.data), -1, *space) for frame in frames]

    def along_time(arrays: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(
            [np.broadcast_to(array, part.shape[1:]) for array, part in zip(arrays, data, strict=True)]
        )

    masks, magnitudes = (
        along_time([frame.mask for frame in frames]),
        [frame.magnitude for frame in frames if frame.magnitude is not None],
    )
    warnings = [*gather((({}, warning) for frame in frames for warning in frame.warnings), 1)]
    warnings += gaps_in(counter_of(files) or (), "files")
    if empty := [name for frame, name in zip(frames, names, strict=True) if not frame.vector_count]:
        warnings.append(messages.EMPTY_FRAMES(count=len(empty), example=empty[0]))
    return replace(
        first,
        data=np.concatenate(data, 1),
        axes="CT" + first.axes.lstrip("CT"),
        mask=masks[0] if (masks == masks[0]).all() else masks,
        magnitude=along_time(magnitudes) if len(magnitudes) == len(frames) else None,
        notes=(f"{len(frames)} files, from {names[0]} to {names[-1]}", *first.notes),
        warnings=tuple(warnings),
    )


def _grid(flow: FlowField) -> str:
    sizes = " × ".join(map(str, flow.data.shape[-len(flow.spacing) :]))
    return f"{len(flow.data)} components{f' in {flow.velocity_unit}' * bool(flow.velocity_unit)} on {sizes} points"


def _lies_over(frame: FlowField, first: FlowField) -> bool:
    ends = [
        np.add(flow.origin, np.outer([0, 1], np.multiply(flow.spacing, flow.data.shape[-len(flow.spacing) :])))
        for flow in (frame, first)
    ]
    return bool((np.abs(ends[0] - ends[1]) <= _SAME_PLACE * np.array(first.spacing)).all())
