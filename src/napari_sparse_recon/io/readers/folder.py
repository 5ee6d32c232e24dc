"""A folder of numbered images as one stack."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..images import is_dicom, is_image, read_image
from ..lazy import UnreadableError, Window, lazy_planes
from ..listing import visible_entries
from ..parts import read_part
from ..stored import StoredImage, stored_image
from .channels import channels_from
from .file_names import grid_of, is_one_series

_MIXED = (
    "The files' names vary in a way that is not understood, or some files are missing, so all were stacked along {}. "
    "If they are different channels or positions, put each in a folder of its own."
)


def read_folder(path: Path, series: int | None) -> StoredImage:
    found = [entry for entry in visible_entries(path) if entry.is_file() and is_image(entry)]
    if not found:
        raise ValueError("it holds no images")
    if is_dicom(found[0]):
        from .dicom import read_dicom_files

        return read_dicom_files(path, [entry for entry in found if is_dicom(entry)], series)
    files = _members(found)
    first = read_image(files[0], series=series)
    if set(first.files) >= set(files):
        return first
    notes = (f"{len(found) - len(files)} image(s) outside the numbered series were left out",) * (
        len(files) < len(found)
    )
    grid, spare = grid_of(files, first.axes), next(axis for axis in "ZTPQRU" if axis not in first.axes)
    lead, files = (grid.sizes, grid.files) if grid else ({spare: len(files)}, files)
    warnings = () if grid or is_one_series(files) else (_MIXED.format(spare),)
    names = grid.channels if grid and re.search("[A-Za-z]", "".join(grid.channels)) else ()
    plane_ndim = min(first.data.ndim, 3 if first.axes.endswith("S") else 2)
    read = _Members(files, series, first.data, plane_ndim)
    data = lazy_planes(path, read, (*lead.values(), *first.data.shape), plane_ndim, first.data.dtype)
    positions = first.positions
    if "P" in lead and positions:
        starts = np.moveaxis(np.arange(len(files)).reshape(*lead.values()), [*lead].index("P"), 0)
        positions = tuple(next(iter(read_image(files[n.flat[0]], series=series).positions), {}) for n in starts)
    image = stored_image(data, "".join(lead) + first.axes, first.calibration.spacing, positions, optics=first.optics)
    recorded = bool(grid) and (first.axes_recorded or first.data.ndim == plane_ndim)
    channels = channels_from(lead["C"], names) if "C" in lead else first.channels
    return replace(
        image,
        channels=channels,
        warnings=warnings,
        axes_recorded=recorded,
        files=tuple(files),
        notes=first.notes + notes,
    )


def _members(found: Sequence[Path]) -> list[Path]:
    """The files of the commonest kind, without unnumbered ones such as "average.tif"."""
    numbered = [entry for entry in found if re.search("[0-9]", entry.stem)]
    candidates = numbered if len(numbered) > 1 else found
    suffix = Counter(entry.suffix.lower() for entry in candidates).most_common(1)[0][0]
    return [entry for entry in candidates if entry.suffix.lower() == suffix]


class _Members:
    """Reads planes, and keeps the latest file open because its next plane is usually wanted next."""

    def __init__(self, files: Sequence[Path], series: int | None, first: Any, plane_ndim: int) -> None:
        self._files, self._series, self._shape, self._dtype = files, series, first.shape, first.dtype
        self._lead = (len(files), *first.shape[:-plane_ndim])
        self._latest: tuple[int, Any] = (-1, None)

    def __call__(self, number: int, window: Window) -> np.ndarray:
        wanted, *within = map(int, np.unravel_index(number, self._lead))
        index, data = self._latest
        if index != wanted:
            data = self._open(self._files[wanted])
            self._latest = (wanted, data) if within else (-1, None)
        return read_part(data, (*within, *window))

    def _open(self, file: Path) -> Any:
        data = read_image(file, series=self._series).data
        if data.shape != self._shape or not np.can_cast(data.dtype, self._dtype):
            raise UnreadableError(
                f"{file.name} ({data.dtype}, shape {data.shape}) does not stack with {self._files[0].name} "
                f"({self._dtype}, shape {self._shape})."
            )
        return data
