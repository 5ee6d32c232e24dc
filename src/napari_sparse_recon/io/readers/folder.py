"""This module reads a folder of numbered images as one stack."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import messages
from ..faults import FormatError, UnreadableError
from ..images import is_dicom, is_image, read_image
from ..lazy import Window, lazy_planes
from ..listing import counter_of, gaps_in, plane_folders, visible_entries
from ..parts import read_part
from ..stored import StoredImage, choose_series, stored_image
from .channels import channels_from
from .file_names import Place, grid_of, separate_images


def read_folder(path: Path, series: int | None) -> StoredImage:
    found = list(_images_in(path))
    if not found:
        raise FormatError("it holds no images")
    if is_dicom(found[0]):
        from .dicom import read_dicom_files

        return read_dicom_files(path, [entry for entry in found if is_dicom(entry)], series)
    images = separate_images(found)
    if len(images) == 1:  # then a series is one of each file's own
        image = _stack(path, images[0], series)
    else:
        image = replace(_stack(path, images[choose_series(len(images), series)], None), series_count=len(images))
    used = set(image.files).union(*images)
    if strays := [file.name for file in found if file not in used]:
        note = f"{len(strays)} image(s) outside the numbered series, such as {strays[0]}, were left out"
        return replace(image, notes=(*image.notes, note))
    return image


def _images_in(folder: Path) -> Iterator[Path]:
    yield from (entry for entry in visible_entries(folder) if entry.is_file() and is_image(entry))
    for inner in plane_folders(folder):
        yield from _images_in(inner)


def _stack(path: Path, places: dict[Path, Place], series: int | None) -> StoredImage:
    files = list(places)
    first = read_image(files[0], series=series)
    if set(first.files) >= set(files):
        return first
    grid, spare = grid_of(places, first.axes), next(axis for axis in "ZTPQRU" if axis not in first.axes)
    if grid:
        lead, files, warnings = grid.sizes, grid.files, grid.warnings
    else:
        lead, numbers = {spare: len(files)}, counter_of(files)
        warnings = (messages.NAMES_NOT_UNDERSTOOD(axis=spare),) if numbers is None else gaps_in(numbers, "files")
    names = grid.channels if grid and re.search("[A-Za-z]", "".join(grid.channels)) else ()
    plane_ndim = min(first.data.ndim, 3 if first.axes.endswith("S") else 2)
    read = _Members(files, series, first.data, plane_ndim)
    data = lazy_planes(path, read, (*lead.values(), *first.data.shape), plane_ndim, first.data.dtype)
    positions = first.positions
    if "P" in lead and positions:
        starts = np.moveaxis(np.arange(len(files)).reshape(*lead.values()), [*lead].index("P"), 0)
        positions = tuple(next(iter(read_image(files[n.flat[0]], series=series).positions), {}) for n in starts)
    return stored_image(
        data,
        "".join(lead) + first.axes,
        first.calibration.spacing,
        positions,
        optics=first.optics,
        channels=channels_from(lead["C"], names) if "C" in lead else first.channels,
        axes_recorded=bool(grid) and (first.axes_recorded or first.data.ndim == plane_ndim),
        files=tuple(files),
        series_count=first.series_count,
        notes=first.notes,
        warnings=first.warnings + warnings,
    )


class _Members:
    """This class reads planes, and keeps the latest file open because its next plane is usually wanted next."""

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
