"""This module presents the several images of one file: as the axis P where they are alike, and otherwise one at a
time.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from .parts import stacked
from .stored import StoredImage, choose_series, stored_image


def read_scenes(count: int, series: int | None, read: Callable[[int], StoredImage]) -> StoredImage:
    """Return the image that `series` asks for; or all as one; or else the first, with the count of them."""
    first = read(choose_series(count, series))
    if series is not None or count == 1 or "P" in first.axes:
        return replace(first, series_count=count)
    images = [first]
    for index in range(1, count):
        images.append(read(index))
        if _kind(images[-1]) != _kind(first):
            return replace(first, series_count=count)
    return _along_positions(images)


def _kind(image: StoredImage) -> tuple[Any, ...]:
    """Return what images must share if they are to be solved alike."""
    optics = replace(image.optics, z_positions=())
    return image.data.shape, image.data.dtype, image.axes, image.scale, image.units, image.labels, optics


def _along_positions(images: Sequence[StoredImage]) -> StoredImage:
    first = images[0]

    def joined(name: str) -> tuple[Any, ...]:
        return tuple(dict.fromkeys(each for image in images for each in getattr(image, name)))

    return stored_image(
        stacked([image.data for image in images]),
        "P" + first.axes,
        first.calibration.spacing,
        [image.positions[0] if image.positions else {} for image in images],
        optics=first.optics,
        channels=first.channels,
        labels=first.labels,
        axes_recorded=first.axes_recorded or first.axes in ("YX", "YXS"),
        position_names=tuple(name for image in images for name in image.position_names),
        **{name: joined(name) for name in ("files", "notes", "warnings")},
    )
