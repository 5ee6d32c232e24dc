"""This module finds which files of a folder make an image, and the axes that their names spell out, as in
cell_t03_z12.tif.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...core.messages import Remark
from ..listing import gaps_in, natural_key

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
