"""Short digests that tell whether a recipe or an input is the one that an earlier run had."""

import hashlib
import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...io.parts import read_part
from ...numerics.parallel import checkpoint

_BLOCK_VALUES = 2**22


def of_options(options: Mapping[str, Any]) -> str:
    """Arrays count by their content."""
    return _digest(json.dumps(options, sort_keys=True, default=_plain))


def of_files(paths: Sequence[Path]) -> str:
    """Files count by name, size and time of last change, so that a terabyte need not be read twice."""
    digest = hashlib.sha256()
    for path in paths:
        for file in _files_in(path):
            status = file.stat()
            digest.update(
                os.fsencode(f"{file.relative_to(path.parent).as_posix()} {status.st_size} {status.st_mtime_ns}\n")
            )
    return digest.hexdigest()


def of_array(array: Any) -> str:
    digest = hashlib.sha256(f"{tuple(array.shape)} {array.dtype}".encode())
    shape = tuple(array.shape)
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= _BLOCK_VALUES)
    step = _BLOCK_VALUES // max(1, math.prod(shape[axis + 1 :]))
    for lead in np.ndindex(*shape[:axis]):
        for start in range(0, shape[axis], step):
            checkpoint()
            digest.update(read_part(array, (*lead, slice(start, start + step))).tobytes())
    return digest.hexdigest()


def _plain(value: Any) -> Any:
    if hasattr(value, "shape"):
        return of_array(value) if value.shape else value.item()
    return repr(value)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _files_in(path: Path) -> Iterator[Path]:
    if not path.is_dir():
        yield path
        return
    checkpoint()
    for entry in sorted(path.iterdir()):
        if entry.name != ".DS_Store":
            yield from _files_in(entry)
