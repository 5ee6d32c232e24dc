"""OME formats fix the order of axes, and ours is free. This module maps the one to the other and back."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .parts import rearranged


@dataclass(frozen=True)
class Arrangement:
    """An arrangement says how an image's axes are stored in an OME format."""

    axes: str
    shape: tuple[int, ...]
    positions_apart: bool = True
    """Each stage position is an image of its own. Files of version 1 treat P like any axis with no meaning."""

    @cached_property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.axes, self.shape, strict=True))

    @cached_property
    def channel(self) -> str:
        """Return the letter of the channel axis, or "". Colour samples stand in for channels where there are none."""
        return next((axis for axis in "CS" if axis in self.axes), "")

    @cached_property
    def apart(self) -> str:
        """Return the axis along which it is cut into images, if there is one."""
        return "P" if self.positions_apart and "P" in self.axes else ""

    @property
    def image_count(self) -> int:
        return self.size_of(self.apart)

    @cached_property
    def ordered(self) -> str:
        """Return the axes as stored: positions, time, those with no meaning, the channel, and space."""
        ranks = {self.apart: -1, "T": 0, self.channel: 2, "Z": 3, "Y": 4, "X": 5}
        return "".join(sorted(self.axes, key=lambda axis: ranks.get(axis, 1)))

    @property
    def order(self) -> tuple[int, ...]:
        """Return the transposition from `axes` to `ordered`."""
        return tuple(self.axes.index(axis) for axis in self.ordered)

    @property
    def ordered_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[index] for index in self.order)

    @cached_property
    def five_axes(self) -> dict[str, str]:
        """Return which of our axes each of an OME image's five holds. Those that have no place are folded into T."""
        own = self.ordered.removeprefix(self.apart)
        lead, plane = own[:-2], own[-2:]
        groups = {"C": self.channel * (self.channel in lead), "Z": "Z" * ("Z" in lead)}
        rest = "".join(axis for axis in lead if axis not in groups.values())
        return {"T": rest, **groups, "Y": plane[:-1], "X": plane[-1:]}

    @property
    def five_sizes(self) -> tuple[int, ...]:
        return tuple(map(self.size_of, self.five_axes.values()))

    @cached_property
    def zarr_axes(self) -> dict[str, str]:
        """Return the like of `five_axes` for OME-Zarr, which leaves out unused axes, and lets one with no meaning stand
        for the channel.
        """
        groups = {name: group for name, group in self.five_axes.items() if group or name in "YX"}
        if "C" in groups or len(groups.get("T", "").removeprefix("T")) != 1:
            return groups
        return {axis: axis for axis in groups.pop("T")} | groups

    def size_of(self, group: str) -> int:
        return math.prod(self.sizes[axis] for axis in group)

    def keeps(self, axis: str) -> bool:
        """Return whether other programs find `axis` under its own name."""
        return self.five_axes.get(axis) == axis

    def describes(self, stored_shape: tuple[int, ...]) -> bool:
        """Return False if another program has cropped this one of its images and kept our annotation."""
        return any(
            [size for size in stored_shape if size > 1] == [size for size in shape if size > 1]
            for shape in (self.ordered_shape[len(self.apart) :], self.five_sizes)
        )

    def restore(self, stored: Any) -> Any:
        return rearranged(stored, self.ordered_shape, [self.ordered.index(axis) for axis in self.axes])
