"""This module hands workers what they need through the file system, so that a task carries only an address.

A job file lies beside the output and holds a job without its pixels. Reading it proves that a worker can reach that
folder. Its digest comes with the task, so a worker unpickles nothing but what the caller wrote.
"""

import hashlib
import io
import math
import pickle
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

import cloudpickle
import numpy as np

from ...io.atomic import remove, writing
from ...io.parts import materialize
from ..recipes.recipe import LARGEST_ARRAY

T = TypeVar("T")
Stamps = Mapping[Path, tuple[int, int] | None]

_opened: dict["JobFile[Any]", Any] = {}
_opening = threading.Lock()


class UnreachableError(OSError):
    """A worker does not see a file as the caller does. The message is a clause that says which."""


@dataclass(frozen=True)
class JobFile(Generic[T]):
    """This is the address of a job file, with the digest that its content must have."""

    path: Path
    digest: str

    def open(self) -> T:
        """Return the content. Each worker checks once that it sees the same inputs and may write beside the file."""
        with _opening:
            if self not in _opened:
                for withdrawn in [
                    job_file for job_file in _opened if not job_file.path.exists() or job_file.path == self.path
                ]:
                    del _opened[withdrawn]
                _opened[self] = self._read()
            return _opened[self]

    def check_not_withdrawn(self) -> None:
        """Raise if the job file has gone. A task that outlives its run must not write into the next one's folder."""
        if not self.path.exists():
            raise UnreachableError("a worker cannot reach the output's folder")

    def _read(self) -> T:
        try:
            content = self.path.read_bytes()
            tempfile.TemporaryFile(dir=self.path.parent).close()
        except OSError:
            content = b""
        if hashlib.sha256(content).hexdigest() != self.digest:
            raise UnreachableError("a worker cannot write in the output's folder")
        stream = io.BytesIO(content)
        check_stamps(pickle.load(stream))
        return pickle.load(stream)


@contextmanager
def temporary_job_file(path: Path, content: T, inputs: Iterable[Path]) -> Iterator[JobFile[T]]:
    """Write `content`, whose lazy arrays read from the files `inputs`, and withdraw it afterwards."""
    stream = io.BytesIO()
    pickle.dump(stamps_of(inputs), stream)
    cloudpickle.dump(content, stream)
    try:
        with writing(path.parent):
            path.write_bytes(stream.getbuffer())
        yield JobFile(path.absolute(), hashlib.sha256(stream.getbuffer()).hexdigest())
    finally:
        remove(path)


def fits_job_file(values: Iterable[Any]) -> bool:
    """Return whether the arrays among these settings and array inputs are small enough for every worker to hold."""
    listed = (entry for value in values for entry in (value if isinstance(value, list | tuple) else [value]))
    return all(
        math.prod(each.shape) * each.dtype.itemsize <= LARGEST_ARRAY for each in listed if hasattr(each, "shape")
    )


def loaded(value: Any) -> Any:
    """Return a setting or an array input, with any arrays read, because a worker may not reach the files behind
    them.
    """
    if isinstance(value, list | tuple):
        return type(value)(map(loaded, value))
    return materialize(value) if hasattr(value, "shape") and not isinstance(value, np.generic) else value


def stamps_of(paths: Iterable[Path]) -> Stamps:
    return {path.absolute(): _stamp(path) for path in paths}


def check_stamps(stamps: Stamps) -> None:
    if any(_stamp(path) != stamp for path, stamp in stamps.items()):
        raise UnreachableError("a worker cannot reach the input, or sees another file in its place")


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return (0 if path.is_dir() else status.st_size), status.st_mtime_ns
