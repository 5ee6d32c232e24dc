"""OME formats fix the order of axes, and ours is free. This is the way there and back."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .parts import rearranged


@dataclass(frozen=True)
class Arrangement:
    axes: str
    shape: tuple[int, ...]

    @cached_property
    def channel(self) -> str:
        """Colour samples stand in for channels where there are none."""
        return next((axis for axis in "CS" if axis in self.axes), "")

    @cached_property
    def ordered(self) -> str:
        """The axes as stored: time, those with no meaning, the channel, and space."""
        ranks = {"T": 0, self.channel: 2, "Z": 3, "Y": 4, "X": 5}
        return "".join(sorted(self.axes, key=lambda axis: ranks.get(axis, 1)))

    @property
    def order(self) -> tuple[int, ...]:
        """The transposition from `axes` to `ordered`."""
        return tuple(self.axes.index(axis) for axis in self.ordered)

    @property
    def ordered_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[index] for index in self.order)

    @property
    def five_axes(self) -> dict[str, str]:
        """Which of our axes each of OME-TIFF's five holds. Those that have no place are folded into T."""
        lead, plane = self.ordered[:-2], self.ordered[-2:]
        groups = {"C": self.channel * (self.channel in lead), "Z": "Z" * ("Z" in lead)}
        rest = "".join(axis for axis in lead if axis not in groups.values())
        return {"T": rest, **groups, "Y": plane[:-1], "X": plane[-1]}

    @property
    def five_sizes(self) -> tuple[int, ...]:
        sizes = dict(zip(self.axes, self.shape, strict=True))
        return tuple(math.prod(sizes[axis] for axis in group) for group in self.five_axes.values())

    def describes(self, stored_shape: tuple[int, ...]) -> bool:
        """False if another program has cropped the image and kept our annotation."""
        return any(
            [size for size in stored_shape if size > 1] == [size for size in shape if size > 1]
            for shape in (self.ordered_shape, self.five_sizes)
        )

    def restore(self, stored: Any) -> Any:
        return rearranged(stored, self.ordered_shape, [self.ordered.index(axis) for axis in self.axes])
