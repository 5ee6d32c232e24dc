"""This module tells of a file's faults, and checks what its header claims."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from dask.utils import format_bytes

from ..core.messages import Remark
from . import messages

MOST_PLANES, MOST_PLANE_BYTES = 10**7, 2**40
MOST_DEFLATED = 1032
"""This is the largest factor by which gzip and zlib can shrink anything."""
CUT_SHORT = "it is cut short: its header describes more data than the file holds"


class FormatError(ValueError):
    """One of our readers found a fault. Its text is a clause about the file, such as "it is empty"."""


class UnreadableError(ValueError):
    """A file has a fault, which a sentence that names the file tells."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a parser raises into one sentence."""
    try:
        yield
    except UnreadableError:
        raise
    except Exception as error:
        raise UnreadableError(f"{path.name} cannot be read: {reason_for(error)}.") from error


def reason_for(error: Exception) -> str:
    """Return the clause that tells a user why a parser failed."""
    if isinstance(error, FormatError):
        return str(error).rstrip(".")
    if isinstance(error, OSError) and error.strerror:
        return error.strerror.lower()
    if isinstance(error, MemoryError):
        return "its header claims more data than fits in memory"
    detail = (str(error).strip() or type(error).__name__).splitlines()[0][:120].rstrip(".")
    if isinstance(error, ImportError | NotImplementedError):
        return f"a library lacks something that it needs, though the file may be sound ({detail})"
    return f"it is damaged, cut short or of another format ({detail})"


def check_size(shape: Sequence[int], plane_ndim: int, dtype: Any) -> None:
    """Refuse an absurd claim of a header before anything is built from it."""
    itemsize = np.dtype(dtype).itemsize
    if not shape or min(shape) < 1:
        raise FormatError("it holds no pixels")
    if math.prod(shape[:-plane_ndim]) > MOST_PLANES or math.prod(shape[-plane_ndim:]) * itemsize > MOST_PLANE_BYTES:
        claimed = " × ".join(map(str, shape))
        raise FormatError(f"its header claims an absurd size, {claimed} ({format_bytes(math.prod(shape) * itemsize)})")


def check_holds(path: Path, claimed: float, *, is_deflated: bool = False) -> None:
    """Refuse a file that cannot hold the bytes that its header has `claimed`."""
    if claimed > path.stat().st_size * (MOST_DEFLATED if is_deflated else 1):
        raise FormatError(CUT_SHORT)


def shortfall(found: int, stated: int | None, things: str) -> tuple[Remark, ...]:
    """Return a warning if a file that can be read holds fewer `things` than its header has `stated`."""
    if stated is None or found >= stated:
        return ()
    return (messages.INCOMPLETE(found=found, stated=stated, things=things),)
