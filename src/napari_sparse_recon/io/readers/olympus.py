"""This module reads Olympus FluoView .oif, with its folder, and .oib, which packs the same: a TIFF and a text for each
plane.
"""

import re
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np
import oiffile
import tifffile

from ...core.calibration import Channel, Optics, even_step, microns, number, seconds
from .. import messages
from ..faults import FormatError, shortfall
from ..lazy import SharedFileHandle, UnchangedFile, Window, lazy_planes
from ..listing import gaps_in
from ..stored import StoredImage, choose_series, distinct_letters, stored_image
from .optics import FLUOVIEW_1000, channels_from, optics_from

Settings = Mapping[str, Mapping[str, Any]]

_PLANE = re.compile(r"s_((?:[A-Z][0-9]+)+)\.tif")
"""Reference pictures have a dash in their names."""
_COMMON = "Acquisition Parameters Common"


def read_oif(path: Path, series: int | None) -> StoredImage:
    choose_series(1, series)
    shared = SharedFileHandle(path, _open)
    with shared.borrow() as file:
        places = {name: place for name in file.glob("*") if (place := _place_of(name))}
        if not places:
            raise FormatError("it holds no planes")
        letters = sorted({axis for place in places.values() for axis in place}, key=lambda axis: "TCZ".find(axis))
        steps = {axis: sorted({place.get(axis, 1) for place in places.values()}) for axis in letters}
        lead = {axis: values for axis, values in steps.items() if len(values) > 1}
        names = {tuple(lead[a].index(place.get(a, 1)) for a in lead): name for name, place in places.items()}
        counts = [len(values) for values in lead.values()]
        first = min(names.values())
        plane, main = _plane(file, first), file.mainfile

        def along(axis: str) -> list[Settings]:
            """Return the texts of the planes along an axis, at the start of the others."""
            keys = (tuple(n * (other == axis) for other in lead) for n in range(len(steps.get(axis, [1]))))
            return [_settings(file, names[key]) if key in names else {} for key in keys]

        texts = {axis: along(axis) for axis in "TCZ"}
    data = lazy_planes(
        path, partial(_read_plane, shared, names, counts, plane.shape), (*counts, *plane.shape), 2, plane.dtype
    )
    own = {**main.get("Reference Image Parameter", {}), **texts["C"][0].get("Image Parameters", {})}
    heights = [microns(_figure(text.get("Axis 3 Parameters", {}).get("AbsPositionValue")), "nm") for text in texts["Z"]]
    times = [seconds(_figure(text.get("Axis 4 Parameters", {}).get("AbsPositionValue")), "ms") for text in texts["T"]]
    depth = main.get("Axis 3 Parameters Common", {})
    spacing = {
        "X": microns(_figure(own.get("WidthConvertValue")), own.get("WidthUnit")),
        "Y": microns(_figure(own.get("HeightConvertValue")), own.get("HeightUnit")),
        "Z": even_step(heights) or microns(_figure(depth.get("Interval")), depth.get("PixUnit")),
        "T": even_step(times),
    }
    channels = [main.get(f"Channel {n} Parameters", {}) for n in steps.get("C", [1])]
    absent = int(np.prod(counts)) - len(names)
    warnings = [messages.PLANES_NOT_ACQUIRED(count=absent)] if absent else []
    for axis, section, things in (("Z", 3, "planes"), ("T", 4, "times")):
        if numbers := steps.get(axis):
            stated = _figure(main.get(f"Axis {section} Parameters Common", {}).get("MaxSize"))
            warnings += gaps_in(numbers, things) or shortfall(len(numbers), int(stated or 0), things)
    return stored_image(
        data,
        distinct_letters([*(axis if axis in "TCZ" else None for axis in lead), "Y", "X"]),
        spacing,
        [{"Z": heights[0]}],
        optics=_optics(channels, [{**main.get(_COMMON, {}), **text.get(_COMMON, {})} for text in texts["C"]]),
        channels=_channels(channels),
        notes=() if spacing["X"] else ("its pixel size is absent, or in no known unit of length",),
        warnings=tuple(warnings),
        files=(path, *(folder for folder in [_Folder.beside(path)] if folder.is_dir())),
    )


class _Folder:
    """This is an .oif, as `oiffile.OifFile` presents it. That finds no planes if the path has brackets in it."""

    def __init__(self, path: Path) -> None:
        self._folder, self.mainfile = self.beside(path), oiffile.SettingsFile(path)
        if not self._folder.is_dir():
            raise FormatError(f"its planes are in the folder {self._folder.name}, which is missing")
        self._planes = {entry.name: UnchangedFile(entry) for entry in self._folder.iterdir()}

    @staticmethod
    def beside(path: Path) -> Path:
        return path.with_name(f"{path.name}.files")

    def glob(self, pattern: str) -> Iterator[str]:
        return (entry.name for entry in self._folder.glob(pattern))

    def open_file(self, name: str) -> IO[bytes]:
        return (self._planes[name].path if name in self._planes else self._folder / name).open("rb")

    def close(self) -> None:
        """Do nothing, because nothing stays open."""


def _open(path: Path) -> Any:
    return _Folder(path) if path.suffix.lower() == ".oif" else oiffile.OifFile(path)


def _place_of(name: str) -> dict[str, int]:
    found = _PLANE.fullmatch(PurePosixPath(name).name)
    return {axis: int(index) for axis, index in re.findall("([A-Z])([0-9]+)", found[1])} if found else {}


def _plane(file: Any, name: str) -> np.ndarray:
    with file.open_file(name) as stream, tifffile.TiffFile(stream, name=name) as tiff:
        return np.asarray(tiff.pages.first.asarray())


def _settings(file: Any, plane: str) -> Settings:
    try:
        return dict(oiffile.SettingsFile(file.open_file(plane.removesuffix("tif") + "pty")))
    except (OSError, ValueError):  # the pixels are of use without it
        return {}


def _read_plane(
    shared: SharedFileHandle,
    names: Mapping[tuple[int, ...], str],
    counts: list[int],
    shape: tuple[int, ...],
    index: int,
    window: Window,
) -> np.ndarray:
    name = names.get(tuple(map(int, np.unravel_index(index, counts))) if counts else ())
    if name is None:
        return np.zeros(shape, np.uint8)[window]
    with shared.borrow() as file:
        return _plane(file, name)[window]


def _figure(value: Any) -> float | None:
    """Return a value as a number. Under a decimal comma, FluoView writes 0,207.0."""
    return number(value.removesuffix(".0") if isinstance(value, str) else value)


def _channels(listed: list[Mapping[str, Any]]) -> tuple[Channel, ...]:
    dyes = [str(channel.get("DyeName", "")) for channel in listed]
    names = [
        channel.get("CH Name") if dye in ("", "None", "(null)") else dye
        for channel, dye in zip(listed, dyes, strict=True)
    ]
    return channels_from(len(listed), names)


def _optics(channels: list[Mapping[str, Any]], acquisitions: list[dict[str, Any]]) -> Optics:
    first = acquisitions[0]
    medium = re.search(r"[0-9]X ?([OW])", str(first.get("ObjectiveLens Name")))
    is_confocal = str(first.get("Confocal", "ON")).upper() != "OFF"  # multiphoton detectors have no pinhole
    return optics_from(
        len(channels),
        emission=[microns(channel.get("EmissionWavelength"), "nm") for channel in channels],
        excitation=[microns(channel.get("ExcitationWavelength"), "nm") for channel in channels],
        na=_figure(first.get("ObjectiveLens NAValue")),
        immersion={"O": "oil", "W": "water"}[medium[1]] if medium else None,
        modes=["confocal" if is_confocal else "multiphoton"],
        pinhole_sizes=[microns(_figure(each.get("PinholeDiameter")), "nm") for each in acquisitions if is_confocal],
        magnification=_figure(first.get("Magnification")),
        microscope=FLUOVIEW_1000,
    )
