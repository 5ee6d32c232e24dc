"""Results that stream to disk, so that a run needs little memory and can be resumed.

Beside the output, a hidden work folder holds the arrays, a record of what they are made from, and a journal with a
line for each finished piece. Nothing in it opens as an image, and the output appears only when all is done.
"""

import json
import shutil
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from typing import Any

import locket
import numpy as np
from dask.utils import format_bytes

from ... import __version__
from ...core.method import Output
from ...io.arrangement import Arrangement
from ...io.atomic import atomic_path, publish, remove, writing
from ...io.stored import StoredImage
from ...io.write_tiff import write_tiff
from ...io.write_zarr import ZarrPart, write_zarr
from ...io.writers import names_a_zarr
from ..planning.budget import output_bytes
from ..planning.pieces import Placement
from .store import Outcome


@dataclass(frozen=True)
class Origin:
    """Fingerprints of what a result is made from."""

    recipe: str
    input: str
    release: str = __version__

    def changes_from(self, record: Mapping[str, Any]) -> list[str]:
        return [key for key, value in asdict(self).items() if record.get(key) != value]


def _work_folder(output: Path) -> Path:
    return output.with_name(f".{output.name}.partial")


def unfinished_record(output: Path) -> dict[str, Any]:
    """What an interrupted run left on record for this output; empty if there is nothing to resume."""
    with suppress(OSError, ValueError):
        record = json.loads((_work_folder(output) / "run.json").read_bytes())
        if isinstance(record, dict) and (_work_folder(output) / "image").is_dir():
            return record
    return {}


class DiskStore:
    in_memory = False

    def __init__(self, output: Path, origin: Origin, *, overwrite: bool) -> None:
        self.arrays: dict[str, Any] = {}
        self.tile: Mapping[str, int] | None = None
        self._output, self._overwrite, self._zarr = output, overwrite, names_a_zarr(output)
        self._origin = origin
        self._folder = _work_folder(output)
        self._image, self._journal = self._folder / "image", self._folder / "journal.jsonl"
        self._parts: dict[str, ZarrPart] = {}
        self._lock = threading.Lock()

    @contextmanager
    def claimed(self, outputs: Mapping[str, Output]) -> Iterator[None]:
        """Hold the work folder against other runs. It is kept afterwards only if it has pieces to resume from."""
        with writing(self._output):
            self._folder.mkdir(parents=True, exist_ok=True)
            lock = locket.lock_file(self._folder / "lock", timeout=0)
            try:
                lock.acquire()
            except locket.LockError:
                raise OSError(f"{self._output} is being written by another run.") from None
        try:
            self._check_resumable()
            if self.tile is None:
                self._check_room(outputs)
            yield
        finally:
            worth_keeping = self._journal.is_file() and self._journal.stat().st_size > 0 and self._image.is_dir()
            lock.release()
            if not worth_keeping:
                remove(self._folder)

    def open(
        self, outputs: Mapping[str, Output], chunks: Mapping[str, tuple[int, ...]], tile: Mapping[str, int]
    ) -> Mapping[int, Outcome]:
        names = sorted(outputs, key=lambda name: name != "data")
        with writing(self._output):
            for index, name in enumerate(names):
                output = outputs[name]
                self._parts[name] = part = ZarrPart(self._image, index, name, Arrangement(output.axes, output.shape))
                if self.tile is None:
                    part.create(output.dtype, chunks[name])
                else:
                    part.reopen()
                self.arrays[name] = part.lazy()
            if self.tile is None:
                with atomic_path(self._folder / "run.json", overwrite=True) as partial:
                    partial.write_text(json.dumps(asdict(self._origin) | {"tile": dict(tile)}))
            return self._finished_pieces()

    def write(
        self, index: int, blocks: Mapping[str, np.ndarray], placements: Mapping[str, Placement], outcome: Outcome | None
    ) -> None:
        if outcome is None:
            return
        with self._lock, writing(self._output):
            for name, block in blocks.items():
                self._parts[name].write(placements[name].target, block)
            with self._journal.open("a", encoding="ascii") as journal:
                journal.write(json.dumps([index, *astuple(outcome)]) + "\n")

    def finish(self, image: StoredImage) -> None:
        """Make the output of `image`, whose arrays are this store's and perhaps some more extras."""
        with writing(self._output):
            if self._zarr:
                for leftover in self._image.rglob("*.partial"):  # chunks that a killed run was writing
                    remove(leftover)
                write_zarr(self._image, image, present=list(self._parts))
                publish(self._image, self._output, overwrite=self._overwrite)
            else:
                partial = self._folder / "assembling"
                try:
                    write_tiff(partial, image)
                    publish(partial, self._output, overwrite=self._overwrite)
                finally:
                    remove(partial)
            self._journal.unlink()

    def tidy(self) -> None:
        """Remove the work folder of a run that was killed just after it had finished."""
        earlier = unfinished_record(self._output)
        if not (earlier and self._origin.changes_from(earlier)):
            remove(self._folder)

    def _check_resumable(self) -> None:
        earlier = unfinished_record(self._output)
        changed = self._origin.changes_from(earlier)
        if not changed:
            self.tile = earlier["tile"]
            return
        if earlier and self._journal.is_file() and not self._overwrite:
            raise ValueError(
                f"The {changed[0]} has changed since {self._output.name} was begun, so it cannot be resumed: "
                "overwrite it to start afresh."
            )
        for stale in (self._folder / "run.json", self._journal, self._image):
            remove(stale)

    def _check_room(self, outputs: Mapping[str, Output]) -> None:
        # Labels compress to almost nothing, and a TIFF is assembled from a Zarr.
        floats = output_bytes({name: output for name, output in outputs.items() if np.dtype(output.dtype).kind == "f"})
        needed, free = floats + (0 if self._zarr else output_bytes(outputs)), shutil.disk_usage(self._folder).free
        if needed > free:
            raise OSError(f"{self._output} needs {format_bytes(needed)} of disk, and {format_bytes(free)} is free.")

    def _finished_pieces(self) -> dict[int, Outcome]:
        """Read the journal, and cut off a line that was being written when the run ended."""
        finished, length = {}, 0
        if self._journal.is_file():
            with self._journal.open("rb+") as journal:
                with suppress(ValueError, TypeError):
                    for line in journal:
                        index, changes, converged, notes, warnings = json.loads(line if line.endswith(b"\n") else b"")
                        finished[index] = Outcome(tuple(changes), converged, tuple(notes), tuple(warnings))
                        length += len(line)
                journal.truncate(length)
        return finished
