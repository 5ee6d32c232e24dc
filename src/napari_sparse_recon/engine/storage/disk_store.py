"""This module streams results to disk, so that a run needs little memory and can be resumed.

Beside the output, a hidden work folder holds the arrays, a record of what they are made from, and a journal of
the finished pieces. Nothing in it opens as an image, and the output appears only when all is done.
"""

import json
import shutil
import threading
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import locket
import numpy as np
from dask.utils import format_bytes

from ... import __version__
from ...core.method import Output
from ...io.annotation import record_of, remark_from
from ...io.arrangement import Arrangement
from ...io.atomic import atomic_path, flush_new_files, flush_to_disk, publish, remove, writing
from ...io.stored import StoredImage
from ...io.writers import names_a_zarr
from ...io.zarr_part import ZarrPart
from ..planning.budget import output_bytes
from ..planning.pieces import Placement
from .assembly import Assembly
from .store import Outcome


@dataclass(frozen=True, eq=False)
class Chunks:
    """This class handles the chunk files of an unfinished result.

    Any process that reaches them may write or check a piece. No two pieces share a file, and each file is replaced in
    one step, so a writer that dies tears none.
    """

    output: Path
    parts: Mapping[str, ZarrPart]

    def write(self, blocks: Mapping[str, np.ndarray], placements: Mapping[str, Placement]) -> int:
        """Store a piece, and return its `checksum`."""
        with writing(self.output):
            for name, block in blocks.items():
                part, target = self.parts[name], placements[name].target
                if not part.group.is_dir():  # Zarr would make it anew
                    raise FileNotFoundError(f"The folder of {self.output} was moved or deleted during the run.")
                part.write(target, block)
                # Now, because the process that ends the run cannot flush the cache of another machine.
                flush_new_files(part.chunk_files(target), part.group)
            return self.checksum(placements)

    def checksum(self, placements: Mapping[str, Placement]) -> int:
        """Return the checksum of a piece's files as they are now. Zarr keeps no file for a chunk that is blank."""
        checksum = 0
        for path in self._files(placements):
            try:
                checksum = zlib.crc32(path.read_bytes(), zlib.crc32(b"file", checksum))
            except FileNotFoundError:
                checksum = zlib.crc32(b"none", checksum)
        return checksum

    def discard(self, placements: Mapping[str, Placement]) -> None:
        for path in self._files(placements):
            remove(path)

    def _files(self, placements: Mapping[str, Placement]) -> Iterator[Path]:
        for name, part in self.parts.items():
            yield from part.chunk_files(placements[name].target)


class Journal:
    """The journal has a line for each finished piece: its number, the checksum of its files, and how its solve went.

    It is never flushed: a line that a power cut loses only costs a piece solved again.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._lock = path, threading.Lock()

    @property
    def has_entries(self) -> bool:
        return self.path.is_file() and self.path.stat().st_size > 0

    def add(self, index: int, checksum: int, outcome: Outcome) -> None:
        notes, warnings = ([*map(record_of, remarks)] for remarks in (outcome.notes, outcome.warnings))
        with self._lock, self.path.open("a", encoding="ascii") as file:
            file.write(json.dumps([index, checksum, outcome.changes, outcome.converged, notes, warnings]) + "\n")

    def entries(self) -> Iterator[tuple[int, int, Outcome]]:
        """Yield each line's entry.

        Reading them all cuts off a line that was being written when the run ended, and any after it.
        """
        if not self.path.is_file():
            return
        with self.path.open("rb+") as file:
            length = 0
            for line in file:
                if (entry := _parse_entry(line)) is None:
                    break
                length += len(line)
                yield entry
            file.truncate(length)


def _parse_entry(line: bytes) -> tuple[int, int, Outcome] | None:
    if line.endswith(b"\n"):
        with suppress(ValueError, TypeError):
            index, checksum, changes, converged, *records = json.loads(line)
            notes, warnings = (tuple(map(remark_from, each)) for each in records)
            return index, checksum, Outcome(tuple(changes), converged, notes, warnings)
    return None


class BusyError(OSError):
    """Another run holds the work folder."""


class CannotResumeError(ValueError):
    """There is an unfinished result of this name, from something else."""


@dataclass(frozen=True)
class Origin:
    """An origin holds the fingerprints of what a result is made from."""

    recipe: str
    input: str
    release: str = __version__

    def changes_from(self, record: Mapping[str, Any]) -> list[str]:
        return [key for key, value in asdict(self).items() if record.get(key) != value]


def _work_folder(output: Path) -> Path:
    return output.with_name(f".{output.name}.partial")


def unfinished_record(output: Path) -> dict[str, Any]:
    """Return what an interrupted run left on record for this output; empty if there is nothing to resume."""
    with suppress(OSError, ValueError):
        record = json.loads((_work_folder(output) / "run.json").read_bytes())
        if isinstance(record, dict) and (_work_folder(output) / "image").is_dir():
            return record
    return {}


def is_being_written(output: Path) -> bool:
    if not _work_folder(output).is_dir():
        return False
    try:
        _lock(output).release()
    except BusyError:
        return True
    return False


def discard_unfinished(output: Path) -> None:
    _lock(output).release()
    remove(_work_folder(output))


def tidy(output: Path, origin: Origin) -> None:
    """Remove the work folder of a run that was killed just after it had finished."""
    earlier = unfinished_record(output)
    if not (earlier and origin.changes_from(earlier)):
        remove(_work_folder(output))


def _lock(output: Path) -> Any:
    with writing(output):
        _work_folder(output).mkdir(parents=True, exist_ok=True)
        lock = locket.lock_file(_work_folder(output).absolute() / "lock", timeout=0)
        try:
            lock.acquire()
        except locket.LockError:
            raise BusyError(f"{output} is being written by another run.") from None
    return lock


class DiskStore:
    """This store writes each finished piece into the work folder, and enters it in the journal."""

    in_memory = False

    def __init__(self, output: Path, *, overwrite: bool, dtype: str = "float32", in_place: bool = True) -> None:
        """Without `in_place`, the file will hold more than the pieces, so even a Zarr has to be assembled."""
        self.output, self.overwrite, self._dtype = output, overwrite, dtype
        self._origin: dict[str, str] = {}
        self.arrays: dict[str, Any] = {}
        self.tile: Mapping[str, int] | None = None
        self.folder = _work_folder(output).absolute()
        self.journal, self.chunks = Journal(self.folder / "journal.jsonl"), Chunks(output, {})
        self._image = self.folder / "image"
        is_kept_in_place = names_a_zarr(output) and in_place and dtype == "float32"
        self._assembled = self._image if is_kept_in_place else self.folder / "assembling"

    @contextmanager
    def claimed(self, outputs: Mapping[str, Output], origin: Origin) -> Iterator[None]:
        """Hold the work folder against other runs. It is kept afterwards only if it has pieces to resume from."""
        lock = _lock(self.output)
        try:
            self._origin = asdict(origin)
            self._check_resumable(origin)
            if self.tile is None:
                self._check_disk_space(outputs)
            yield
        finally:
            worth_keeping = self.journal.has_entries and self._image.is_dir()
            for leftover in (self.folder / "assembling", *self.folder.glob("*.brief")):
                remove(leftover)
            lock.release()
            if not worth_keeping:
                remove(self.folder)

    def open(
        self, outputs: Mapping[str, Output], chunks: Mapping[str, tuple[int, ...]], tile: Mapping[str, int]
    ) -> None:
        parts = self._parts_in(self._image, outputs)
        with writing(self.output):
            if self.tile is None or not _reopen(parts):
                self.clear()
                for name, part in parts.items():
                    part.create(outputs[name].dtype, chunks[name])
                flush_to_disk(self._image)
                with atomic_path(self.folder / "run.json", overwrite=True) as partial:
                    partial.write_text(json.dumps(self._origin | {"tile": dict(tile)}))
        self.chunks, self.arrays = Chunks(self.output, parts), {name: part.lazy() for name, part in parts.items()}

    def shown(self) -> dict[str, Any]:
        return dict(self.arrays)

    def write(
        self, index: int, blocks: Mapping[str, np.ndarray], placements: Mapping[str, Placement], outcome: Outcome | None
    ) -> None:
        if outcome is not None:
            self.record(index, self.chunks.write(blocks, placements), outcome)

    def record(self, index: int, checksum: int, outcome: Outcome) -> None:
        """Enter a piece that is in its `chunks`."""
        with writing(self.output):
            self.journal.add(index, checksum, outcome)

    def assembly(self, image: StoredImage, *, holds_counts: bool) -> Assembly:
        present = self.chunks.parts if self._assembled == self._image else {}
        arrays = tuple(folder for part in present.values() for folder in part.array_folders())
        return Assembly(image, self.output, self._assembled, tuple(present), arrays, self._dtype, holds_counts)

    def publish(self) -> None:
        """Move what has been assembled into place."""
        with writing(self.output):
            publish(self._assembled, self.output, overwrite=self.overwrite, is_flushed=True)
            self.journal.path.unlink()

    def _check_resumable(self, origin: Origin) -> None:
        earlier = unfinished_record(self.output)
        changed = origin.changes_from(earlier)
        if not changed:
            self.tile = earlier["tile"]
            return
        if earlier and self.journal.path.is_file() and not self.overwrite:
            raise CannotResumeError(
                f"The {changed[0]} has changed since {self.output.name} was begun, so it cannot be resumed: "
                "overwrite it to start afresh."
            )
        self.clear()

    def _check_disk_space(self, outputs: Mapping[str, Output]) -> None:
        # Labels compress to almost nothing, and a TIFF or a 16-bit file is assembled from a Zarr.
        floats = output_bytes({name: output for name, output in outputs.items() if np.dtype(output.dtype).kind == "f"})
        needed = floats if self._assembled == self._image else floats + output_bytes(outputs)
        if needed > (free := shutil.disk_usage(self.folder).free):
            raise OSError(f"{self.output} needs {format_bytes(needed)} of disk, and {format_bytes(free)} is free.")

    def clear(self) -> None:
        """Give up the finished pieces."""
        for stale in (self.folder / "run.json", self.journal.path, self._image):
            remove(stale)

    @staticmethod
    def _parts_in(folder: Path, outputs: Mapping[str, Output]) -> dict[str, ZarrPart]:
        names = sorted(outputs, key=lambda name: name != "data")
        return {
            name: ZarrPart(folder, index, name, Arrangement(outputs[name].axes, outputs[name].shape))
            for index, name in enumerate(names)
        }


def _reopen(parts: Mapping[str, ZarrPart]) -> bool:
    """Open the arrays of an earlier run, and return False if their description has been lost."""
    try:
        for part in parts.values():
            part.reopen()
    except (FileNotFoundError, ValueError):
        return False
    return True
