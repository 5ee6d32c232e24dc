"""The checksum of a result's values, by which a file that was damaged or edited is told from a finished one."""

import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...io.annotation import parts_of
from ...io.parts import chunk_windows, read_part, usual_chunks
from ...io.stored import StoredImage
from ...numerics.parallel import checkpoint
from ..planning.grid import in_groups

_WINDOWS_PER_TASK = 64


def _one_by_one(function: Callable[[Any, Any], int], subject: Any, items: Iterable[Any]) -> list[int]:
    return [function(subject, item) for item in items]


def with_checksum(image: StoredImage, each: Callable[..., list[int]] = _one_by_one) -> StoredImage:
    """Return an image that is about to be written, with the checksum that reading it back must give.

    `each` is a route's way to share out the work.
    """
    return replace(image, run={**image.run, "checksum": _checksum(image, each)})


def is_intact(image: StoredImage) -> bool:
    """Read all of a result, and return whether it holds the values that were written."""
    try:
        return bool(_checksum(image, _one_by_one) == image.run.get("checksum"))
    except (OSError, ValueError):
        return False


def _checksum(image: StoredImage, each: Callable[..., list[int]]) -> int:
    windows = (
        (name, window)
        for name, part in parts_of(image).items()
        for window in chunk_windows(part.data.shape, usual_chunks(part.data.shape))
    )
    return zlib.crc32(np.array(each(checksum_windows, image, in_groups(windows, _WINDOWS_PER_TASK)), "<u4").tobytes())


def checksum_windows(image: StoredImage, windows: Sequence[tuple[str, tuple[slice, ...]]]) -> int:
    parts, checksum = parts_of(image), 0
    for name, window in windows:
        checkpoint()
        values, encoding = read_part(parts[name].data, window), parts[name].encoding
        # A file may hold values in another type than they had, and any NaN as another NaN.
        values = (encoding.decode(values) if encoding else values).astype("<c8" if values.dtype.kind == "c" else "<f4")
        checksum = zlib.crc32(np.where(np.isnan(values), np.nan, values).tobytes(), checksum)
    return checksum
