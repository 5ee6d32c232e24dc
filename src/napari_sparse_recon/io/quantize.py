"""This module stores an image in 16 bits, which is half the size and which every program opens."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .annotation import parts_of
from .parts import as_dask, chunk_windows, mapped, read_part, usual_chunks
from .stored import MOST, Encoding, StoredImage

_LEAST_PEAK_OF_COUNTS = 100
"""Positive values that reach this are taken for counts, which rounding changes by at most 0.5% of their peak."""


@dataclass(frozen=True)
class ValueRange:
    """This is what one scale has to hold. The range always includes zero, so that black stays black."""

    low: float
    high: float
    has_gaps: bool
    are_counts: bool
    """This says whether steps of 1 are fine enough."""

    def __or__(self, other: "ValueRange") -> "ValueRange":
        return ValueRange(
            min(self.low, other.low),
            max(self.high, other.high),
            self.has_gaps or other.has_gaps,
            self.are_counts or other.are_counts,
        )

    @property
    def encoding(self) -> Encoding:
        """Return the encoding of this range.

        Counts that fit are stored as they are, and other values in the finest step that holds them.

        A step is a power of two, so that the codes of a coarser scale are among those of a finer one.
        """
        span = self.high - self.low
        step = 1.0 if self.are_counts or not span else 2.0 ** math.floor(math.log2(span / MOST))
        while round(self.high / step) - round(self.low / step) + self.has_gaps > MOST:
            step *= 2
        return Encoding(step, (round(self.low / step) - self.has_gaps) * step, self.has_gaps)


def as_uint16(image: StoredImage, ranges: Mapping[str, ValueRange] | None = None) -> StoredImage:
    """Return `image` with lazy uint16 data, and the `encoding` that the writers record.

    There is one for all frames and channels, and one for each extra that is a picture. Labels are never scaled: too
    many of them keep their type.
    """
    ranges = ranges_of(image) if ranges is None else ranges
    parts = {name: _quantized(part, ranges[name]) if name in ranges else part for name, part in parts_of(image).items()}
    return replace(parts.pop("data"), extras=parts)


def ranges_of(image: StoredImage, *, holds_counts: bool = False) -> dict[str, ValueRange]:
    """Read the range of each part that goes into 16 bits. With `holds_counts`, the image is known to be in counts."""
    if image.data.dtype.kind == "c":
        raise ValueError("A complex image cannot be stored in 16 bits.")
    return {
        name: _range_of(part, holds_counts and part is image)
        for name, part in parts_of(image).items()
        if part is image or (part.data.dtype.kind != "c" and {"Y", "X"} <= set(part.axes))
    }


def _quantized(image: StoredImage, values: ValueRange) -> StoredImage:
    data, encoding = as_dask(image.data), values.encoding
    if image.data.dtype.kind != "f" and encoding == Encoding(1.0, 0.0):
        return replace(image, data=mapped(data, partial(np.asarray, dtype=np.uint16)), coarser=())
    if image.labels:
        return image
    return replace(image, data=mapped(data, encoding.encode), coarser=(), encoding=encoding)


def _range_of(image: StoredImage, holds_counts: bool) -> ValueRange:
    data, low, high, has_gaps = image.data, 0.0, 0.0, False
    for window in chunk_windows(data.shape, usual_chunks(data.shape)):
        values = read_part(data, window)
        if not (is_finite := np.isfinite(values)).all():
            has_gaps, values = has_gaps or bool(np.isnan(values).any()), values[is_finite]
        if values.size:
            low, high = min(low, float(values.min())), max(high, float(values.max()))
    looks_like_counts = round(low) == 0 and high >= _LEAST_PEAK_OF_COUNTS
    return ValueRange(low, high, has_gaps, holds_counts or looks_like_counts or data.dtype.kind != "f")
