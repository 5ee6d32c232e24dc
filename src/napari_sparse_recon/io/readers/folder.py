"""This module reads a folder of numbered images as one stack, with the axes that names like cell_t03_z12 spell out."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.messages import Remark
from .. import messages
from ..faults import FormatError, UnreadableError
from ..images import is_dicom, is_image, read_image
from ..lazy import Window, lazy_planes
from ..listing import counter_of, gaps_in, natural_key, plane_folders, visible_entries
from ..parts import read_part
from ..stored import StoredImage, choose_series, stored_image
from .optics import channels_from

Place = dict[str, str]
"""This says where a file lies along each axis, in the words of its name."""

_COUNTERS = {
    "T": "t|tp|time|frame|cycle",
    "Z": "z|slice|plane",
    "C": "c|ch|channel|w",
    "P": "p|s|xy|pos|position|site",
}
_GUID = "[0-9a-f]{8}-[0-9a-f-]{27}"
# A group's name begins with its axis. Several groups may share one, as a well and a field share the position.
_INSTRUMENTS = (
    r"img_(?P<T>[0-9]{9})_(?P<C>.+)_(?P<Z>[0-9]{3,})",  # Micro-Manager 1.4
    # Yokogawa
    r".*_(?P<P>[a-z]+[0-9]+)_t(?P<T>[0-9]+)f(?P<P2>[0-9]+)l[0-9]+a(?P<C>[0-9]+)z(?P<Z>[0-9]+)c(?P<C2>[0-9]+)",
    r"(?P<P>r[0-9]+c[0-9]+f[0-9]+)p(?P<Z>[0-9]+)-ch(?P<C>[0-9]+)sk(?P<T>[0-9]+)fk[0-9]+fl[0-9]+",  # Opera
    r"t.*_cycle(?P<P>[0-9]+)_ch(?P<C>[0-9]+)_(?P<T>[0-9]+)(?:\.ome)?",  # Bruker, a TSeries
    r".*_cycle(?P<T>[0-9]+)_ch(?P<C>[0-9]+)_(?P<Z>[0-9]+)(?:\.ome)?",  # Bruker
    rf".*_(?P<P>[a-p][0-9]{{2}})(?:_s(?P<P2>[0-9]+))?(?:_w(?P<C>[0-9])(?:{_GUID})?|{_GUID})",  # ImageXpress
)
_FOLDERS = {"T": r"TimePoint_([0-9]+)", "Z": r"ZStep_0*([1-9][0-9]*)"}
"""ImageXpress keeps its projections in ZStep_0, or beside the ZStep folders."""


@dataclass(frozen=True)
class FileGrid:
    """This holds the files that make an image, and the axes that their names spell out."""

    sizes: dict[str, int]
    files: list[Path]
    """The files are in the order of those axes."""
    channels: list[str]
    """These are the parts of the names that tell the channels apart."""
    warnings: tuple[Remark, ...]


def separate_images(found: Sequence[Path]) -> list[dict[Path, Place]]:
    """Return the files of each image among those `found`, with their places where their names are understood.

    Files that fit no pattern, such as thumbnails and correction images, are left out.
    """
    numbered = [file for file in found if re.search("[0-9]", file.stem)]
    files = numbered if len(numbered) > 1 else found
    suffix = Counter(file.suffix.lower() for file in files).most_common(1)[0][0]
    files = [file for file in files if file.suffix.lower() == suffix]
    families = Counter(map(_words, files))
    places = max((_instrument_places(files, pattern) for pattern in _INSTRUMENTS), key=len)
    strays = Counter(_words(file) for file in files if file not in places)
    if len(places) >= max(strays.values(), default=0):
        return _by_extent(places)
    if 2 * len(regular := [file for file in files if families[_words(file)] > 1]) > len(files):
        files = regular
    return [dict(zip(files, _counted_places(files) or [{}] * len(files), strict=True))]


def grid_of(places: dict[Path, Place], taken: str) -> FileGrid | None:
    """Return the grid, if the names are understood, fill it, and need none of the `taken` axes."""
    steps = {
        axis: sorted({place[axis] for place in places.values()}, key=natural_key)
        for axis in next(iter(places.values()))
    }
    ranks = {axis: {value: rank for rank, value in enumerate(each)} for axis, each in steps.items() if len(each) > 1}
    sizes = {axis: len(each) for axis, each in ranks.items()}
    files = {tuple(ranks[axis][place[axis]] for axis in ranks): file for file, place in places.items()}
    if not sizes or set(sizes) & set(taken) or not len(files) == len(places) == math.prod(sizes.values()):
        return None
    counted = {things: steps[axis] for axis, things in (("T", "times"), ("Z", "planes")) if axis in sizes}
    warnings = (gap for things, each in counted.items() for gap in gaps_in(map(int, filter(None, each)), things))
    return FileGrid(sizes, [files[index] for index in sorted(files)], steps.get("C", []), tuple(warnings))


def _words(file: Path) -> tuple[str, ...]:
    """Return what a name has besides its numbers."""
    return tuple(re.split("[0-9]+", file.stem.lower()))


def _instrument_places(files: Sequence[Path], pattern: str) -> dict[Path, Place]:
    places = {}
    for file in files:
        if found := re.fullmatch(pattern, file.stem, re.IGNORECASE):
            groups = found.groupdict("").items()
            place = {axis: " ".join(text for name, text in groups if name[0] == axis) for axis in "PTCZ"}
            for axis, folder in _FOLDERS.items():
                numbers = (named[1] for name in file.parts[-3:-1] if (named := re.fullmatch(folder, name)))
                place[axis] = place[axis] or next(numbers, "")
            places[file] = place
    return places


def _by_extent(places: dict[Path, Place]) -> list[dict[Path, Place]]:
    """Part the stacks from the single planes and the projections that some channels have, the largest image first."""
    channels: dict[tuple[str, bool], dict[Path, Place]] = defaultdict(dict)
    for file, place in places.items():
        channels[place["C"], bool(place["Z"])][file] = place
    images: dict[tuple[bool, ...], dict[Path, Place]] = defaultdict(dict)
    for (_, has_depth), own in channels.items():
        images[has_depth, *(len({place[axis] for place in own.values()}) > 1 for axis in "TZ")] |= own
    return sorted(images.values(), key=len, reverse=True)


def _counted_places(files: Sequence[Path]) -> list[Place]:
    if len(set(map(_words, files))) > 1:
        return []
    parts = [re.split("([0-9]+)", file.stem.lower()) for file in files]
    columns = {}
    for column in range(1, len(parts[0]), 2):
        if len({int(part[column]) for part in parts}) > 1:
            before = parts[0][column - 1]
            axis = next((a for a, words in _COUNTERS.items() if re.search(f"(^|[^a-z])({words})[_-]?$", before)), None)
            if axis is None or axis in columns:
                return []
            columns[axis] = column
    return [{axis: str(int(part[column])) for axis, column in columns.items()} for part in parts]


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
