"""This module reads the axes, voxel size and optics that each dialect of TIFF records."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ...core.calibration import Channel, Optics
from ...core.units import microns, number, seconds
from ..imagej_header import IMITATED_VERSION
from ..stored import distinct_letters, guessed_axes
from .bioformats_info import OriginalMetadata
from .channels import channels_from, from_parts
from .lsm import lsm_optics, lsm_positions
from .micromanager import MicroManager
from .ome_xml import OmeXml

Spacing = dict[str, float | None]

_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
# Pixels larger than this, in dots per inch or centimetre, are a setting for printers and screens.
_LARGEST_PRINTED_PIXEL = 20.0


def axes_of(file: Any, series: Any) -> tuple[str, bool]:
    """Return the letters of a series' axes, and whether the file names them."""
    axes, imagej = series.axes, file.imagej_metadata or {}
    rgb = axes.endswith("S") and series.shape[-1] in (3, 4)
    if series.kind == "shaped":
        # Left to itself, tifffile stores any array of three or four planes as colour.
        named = any("axes" in entry for entry in file.shaped_metadata)
    elif series.kind == "imagej":
        # ImageJ calls the planes of any plain stack slices.
        named = axes.removesuffix("S") not in ("YX", "ZYX") or "spacing" in imagej or "hyperstack" in imagej
    else:
        named = series.kind not in ("generic", "uniform") or axes in ("SYX", "ISYX")
    if not named and axes.endswith("S") and not rgb and series.kind != "shaped":
        return guessed_axes(len(axes) - 1) + "C", False
    if not named:
        return guessed_axes(len(axes), rgb=rgb), False
    renamed = {"R": "P", "M": "P", "P": None, "I": None, "Q": None}
    if series.kind in ("shaped", "lsm"):
        renamed["P"] = "P"
    if "C" not in axes and not rgb:
        renamed["S"] = "C"
    letters = [renamed.get(axis, axis) for axis in axes]
    if letters[0] is None and letters.count(None) == 1 and "Z" not in letters and axes[0] in "IQ":
        return distinct_letters(["Z", *letters[1:]]), False
    return distinct_letters(letters), True


@dataclass
class TiffDescription:
    """This holds the calibration that a TIFF records."""

    spacing: Spacing = field(default_factory=dict)
    positions: list[Spacing] = field(default_factory=list)
    optics: Optics = Optics()
    channels: tuple[Channel, ...] = ()


def described(file: Any, ome: OmeXml | None, index: int, sizes: Mapping[str, int]) -> TiffDescription:
    """Return the calibration of a series. Where dialects in one file disagree, the one that defines the series wins."""
    series, count, found = file.series[index], sizes.get("C", 1), TiffDescription()
    if file.is_imagej and not (ome and ome.annotation):  # in our own files, it describes only the first image
        found = _imagej(file.imagej_metadata, file.pages.first, count)
    elif not ome:
        found.spacing = _plain_spacing(series.keyframe)
    image = ome.image(series.name, index) if ome else None
    if ome and image is not None and series.kind in ("ome", "mmstack"):
        found.spacing |= _known(ome.spacing(image))
        found.optics, found.positions = ome.optics(image, count), [ome.position(image)]
    if file.is_micromanager:
        recorded = MicroManager(file, series, sizes)
        found.spacing |= _known(recorded.spacing())
        found.positions, found.channels = recorded.positions(), recorded.channels()
    if file.is_lsm:
        lsm, colours = file.lsm_metadata, file.lsm_metadata.get("ChannelColors") or {}
        found = TiffDescription(
            {axis: microns(lsm.get(f"VoxelSize{axis}"), "m") for axis in "XYZ"} | {"T": lsm.get("TimeIntervall")},
            lsm_positions(lsm),
            lsm_optics(lsm, count),
            channels_from(count, colours.get("ColorNames", ()), [*map(from_parts, colours.get("Colors", ()))]),
        )
    if file.is_stk or file.is_metaseries:
        found.spacing |= _known(_metamorph_spacing(file))
        found.positions = [_metamorph_position(file)]
    if ome and image is not None:
        found.channels = ome.channels(image, count) or found.channels
    return found


def is_signed_imagej(file: Any) -> bool:
    """Return whether ImageJ stored signed values.

    ImageJ stores signed 16-bit values unsigned, with a straight line that takes them back.
    """
    imagej = file.imagej_metadata or {}
    return [number(imagej.get(key)) for key in ("cf", "c0", "c1")] == [0, -(2**15), 1]


def _known(spacing: Spacing) -> Spacing:
    return {axis: step for axis, step in spacing.items() if step}


def _pixel_size(page: Any, axis: str, unit: Any) -> float | None:
    pixels, per = page.tags.valueof(f"{axis}Resolution", (0, 0))[:2]
    size = microns(per / pixels, unit) if pixels else None
    printed = str(unit).lower() in ("inch", "inches") and (size or 0) > _LARGEST_PRINTED_PIXEL
    return None if printed else size


def _plain_spacing(page: Any) -> Spacing:
    sizes = {axis: _pixel_size(page, axis, _RESOLUTION_UNITS.get(page.resolutionunit)) for axis in "XY"}
    return sizes if page.resolutionunit > 3 or (sizes["X"] or 0) <= _LARGEST_PRINTED_PIXEL else {}


def _imagej_spacing(imagej: Mapping[str, Any], page: Any) -> Spacing:
    unit = imagej.get("unit")
    # ImageJ leaves out a step of 1. Other programs write its header too, and leave out a step that they do not know.
    unstated = 1 if imagej.get("ImageJ") != IMITATED_VERSION and (number(imagej.get("slices")) or 1) > 1 else None
    # As ImageJ does, for Micro-Manager's sake.
    lateral = "cm" if unit == "um" and _RESOLUTION_UNITS.get(page.resolutionunit) == "cm" else unit
    return {
        "X": _pixel_size(page, "X", lateral),
        "Y": _pixel_size(page, "Y", imagej.get("yunit", lateral)),
        "Z": microns(imagej.get("spacing", unstated), imagej.get("zunit", unit)),
        "T": seconds(imagej.get("finterval"), imagej.get("tunit", "s")),
    }


def _imagej(imagej: Mapping[str, Any], page: Any, count: int) -> TiffDescription:
    spacing = _imagej_spacing(imagej, page)
    # Its origin is the pixel that lies at zero.
    origin = {axis: number(imagej.get(f"{axis.lower()}origin")) for axis in "ZYX"}
    position: Spacing = {a: -pixel * step for a, pixel in origin.items() if pixel and (step := spacing[a])}
    colours = [from_parts(table[:, -1]) for table in imagej.get("LUTs", ()) if table.ndim == 2]
    optics = OriginalMetadata(str(imagej.get("Info", ""))).optics(count)
    return TiffDescription(spacing, [position], optics, channels_from(count, colours=colours))


def _metamorph_spacing(file: Any) -> Spacing:
    if file.is_metaseries:
        plane = (file.metaseries_metadata or {}).get("PlaneInfo", {})
        unit = plane.get("spatial-calibration-units") if plane.get("spatial-calibration-state") else None
        return {axis: microns(plane.get(f"spatial-calibration-{axis.lower()}"), unit) for axis in "XY"}
    stk = file.stk_metadata or {}
    unit = stk.get("CalibrationUnits") if stk.get("SpatialCalibration") else None
    return {axis: microns(stk.get(f"{axis}Calibration"), unit) for axis in "XY"}


def _metamorph_position(file: Any) -> Spacing:
    if file.is_metaseries:
        plane = (file.metaseries_metadata or {}).get("PlaneInfo", {})
        return {axis: number(plane.get(f"stage-position-{axis.lower()}")) or None for axis in "XY"}
    first = next(iter((file.stk_metadata or {}).get("StagePosition", ())), ())
    return {axis: number(value) or None for axis, value in zip("XY", first, strict=False)}
