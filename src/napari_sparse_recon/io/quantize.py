"""An image in 16 bits, which is half the size and which every program opens."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .encoding import MOST, Encoding
from .parts import chunk_windows, mapped, read_part, usual_chunks
from .stacking import as_dask
from .stored import StoredImage


def as_uint16(image: StoredImage) -> StoredImage:
    """`image` with lazy uint16 data, and the `encoding` that the writers record: one for all frames and channels.

    Its values are read once, a chunk at a time, to find their range. Whole numbers that fit are not scaled, and labels
    never are: too many of them keep their type. Each extra that is a real picture gets a scale of its own.
    """
    if image.data.dtype.kind == "c":
        raise ValueError("A complex image cannot be stored in 16 bits.")
    extras = {
        name: _quantized(extra) if extra.data.dtype.kind != "c" and {"Y", "X"} <= set(extra.axes) else extra
        for name, extra in image.extras.items()
    }
    return replace(_quantized(image), extras=extras)


def _quantized(image: StoredImage) -> StoredImage:
    if image.data.dtype == np.uint16:
        return image
    low, high, has_gaps = _range_of(image.data)
    is_whole, data = image.data.dtype.kind != "f", as_dask(image.data)
    if is_whole and low >= 0 and high <= MOST:
        return replace(image, data=mapped(data, partial(np.asarray, dtype=np.uint16)), coarser=())
    if image.labels:
        return image
    encoding = (
        Encoding(1.0, low) if is_whole and high - low <= MOST else Encoding.spanning(low, high, has_gaps=has_gaps)
    )
    return replace(image, data=mapped(data, encoding.encode), coarser=(), encoding=encoding)


def _range_of(data: Any) -> tuple[float, float, bool]:
    """The least and the greatest finite value, and whether any is NaN."""
    low, high, has_gaps = math.inf, -math.inf, False
    for window in chunk_windows(data.shape, usual_chunks(data.shape)):
        values = read_part(data, window)
        if not (is_finite := np.isfinite(values)).all():
            has_gaps, values = has_gaps or bool(np.isnan(values).any()), values[is_finite]
        if values.size:
            low, high = min(low, float(values.min())), max(high, float(values.max()))
    return (low, high, has_gaps) if low <= high else (0.0, 0.0, has_gaps)
