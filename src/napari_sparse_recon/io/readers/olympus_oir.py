"""This module reads Olympus and Evident .oir.

Its library reads only whole images, so that waits until a pixel is wanted.
"""

import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...core.calibration import Optics, even_step, microns
from ..faults import FormatError, UnreadableError, check_size
from ..lazy import UnchangedFile, lazy_array
from ..parts import Index
from ..stored import StoredImage, choose_series, distinct_letters, stored_image
from .optics import channels_from, optics_from


def read_oir(path: Path, series: int | None) -> StoredImage:
    with path.open("rb") as start:
        if start.read(16) != b"OLYMPUSRAWFORMAT":
            raise FormatError("it is not an Olympus file")
    if sys.version_info < (3, 12):
        raise UnreadableError(f"{path.name} needs Python 3.12 or later, for the library oirfile.")
    import oirfile

    choose_series(1, series)
    with oirfile.OirFile(path) as file:
        sizes, dtype, places = dict(file.sizes), file.dtype, file.coords
        check_size(tuple(sizes.values()), 2, dtype)
        by_name = {channel.name: channel for channel in file.channels}
        names = [str(name) for name in places["C"]] if "C" in places else [*by_name][:1]
        described = file.xml_metadata.get(oirfile.METADATA.LSMIMAGE)
        files = (path, *map(Path, file.companion_files))
    return stored_image(
        lazy_array(
            path, _OirPixels(UnchangedFile(path), tuple(sizes.values()), dtype), [1] * (len(sizes) - 2) + [-1, -1]
        ),
        distinct_letters([{"S": "C"}.get(axis, axis) if axis != "L" else None for axis in sizes]),
        {axis: even_step(list(places[axis])) for axis in "TZYX" if axis in places},
        [{"Z": places["Z"][0]}] if "Z" in places else (),
        optics=_optics(described[0], [by_name.get(name) for name in names]) if described else Optics(),
        channels=channels_from(sizes.get("C", 1), names),
        files=files,
    )


class _OirPixels:
    """This array reads the whole image on first use, and then holds it in a temporary file, which is mapped."""

    def __init__(self, file: UnchangedFile, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._file, self.shape, self.dtype = file, shape, dtype
        self._lock, self._values = threading.Lock(), None

    def __getitem__(self, index: Index) -> np.ndarray:
        import oirfile

        with self._lock:
            if (values := self._values) is None:
                with oirfile.OirFile(self._file.path) as file:
                    self._values = values = file.asarray(out="memmap")
        return np.array(values[index])

    def __reduce__(self) -> tuple[Any, ...]:
        return _OirPixels, (self._file, self.shape, self.dtype)


def _optics(text: str, channels: Sequence[Any]) -> Optics:
    root = ElementTree.fromstring(text)
    lens = ".//{*}objectiveLens/{*}"
    bands = [(channel.start_wavelength, channel.end_wavelength) if channel else (None, None) for channel in channels]
    sizes = [entry.text for entry in root.iterfind(".//{*}channel//{*}pinholeDiameter")]
    return optics_from(
        len(channels),
        emission=[microns((low + high) / 2, "nm") if low and high else None for low, high in bands],
        na=root.findtext(lens + "naValue"),
        index=root.findtext(lens + "refraction"),
        modes=["confocal"] * bool(sizes),
        pinhole_sizes=sizes,
    )
