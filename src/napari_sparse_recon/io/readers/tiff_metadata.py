"""The axes, voxel size and optics that each dialect of TIFF records."""

import re
from collections.abc import Mapping
from typing import Any

from ...core.calibration import Channel, Optics
from ...core.units import microns, number, seconds
from ..imagej_header import IMITATED_VERSION
from ..stored import distinct_letters, guessed_axes
from .channels import channels_from, from_integer, from_parts
from .ome_xml import OmeXml
from .optics import objective_from_name, optics_from

Spacing = dict[str, float | None]

_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
# Pixels larger than this, in dots per inch or centimetre, are a setting for printers and screens.
_LARGEST_PRINTED_PIXEL = 20.0


def axes_of(file: Any, series: Any) -> tuple[str, bool]:
    """The letters of a series' axes, and whether the file names them."""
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


def calibration_of(file: Any, ome: OmeXml | None, index: int, sizes: Mapping[str, int]) -> tuple[Spacing, Optics]:
    """Where dialects in one file disagree, the one that defines the series wins."""
    kind, channels = file.series[index].kind, sizes.get("C", 1)
    spacing: Spacing = {}
    optics = Optics()
    if file.is_imagej and not (ome and ome.annotation):
        spacing = _imagej_spacing(file.imagej_metadata, file.pages.first)
        optics = _imagej_optics(str(file.imagej_metadata.get("Info", "")), channels)
    elif not ome:
        spacing = _plain_spacing(file.series[index].keyframe)
    if ome and kind in ("ome", "mmstack"):
        described = ome.image(file.series[index].name, index)
        spacing, optics = spacing | _known(ome.spacing(described)), ome.optics(described, channels)
    if file.is_micromanager:
        spacing |= _known(_micromanager_spacing(file))
    if file.is_lsm:
        lsm = file.lsm_metadata
        spacing = {axis: microns(lsm.get(f"VoxelSize{axis}"), "m") for axis in "XYZ"} | {"T": lsm.get("TimeIntervall")}
        optics = _lsm_optics(lsm, channels)
    if file.is_stk or file.is_metaseries:
        spacing |= _known(_metamorph_spacing(file))
    return spacing, optics


def positions_of(file: Any, ome: OmeXml | None, index: int, sizes: Mapping[str, int]) -> list[Spacing]:
    """Of the stage in µm, for each position of a series."""
    if ome and file.series[index].kind == "ome":
        return [ome.position(ome.image(file.series[index].name, index))]
    return []


def channels_of(file: Any, ome: OmeXml | None, index: int, count: int) -> tuple[Channel, ...]:
    found = ome.channels(ome.image(file.series[index].name, index), count) if ome else ()
    if found or (ome and ome.annotation):
        return found
    if file.is_micromanager:
        summary = (file.micromanager_metadata or {}).get("Summary", {})
        colours = [from_integer(colour) for colour in summary.get("ChColors") or ()]
        return channels_from(count, summary.get("ChNames") or (), colours)
    if file.is_lsm:
        listed = file.lsm_metadata.get("ChannelColors") or {}
        return channels_from(count, listed.get("ColorNames", ()), [*map(from_parts, listed.get("Colors", ()))])
    tables = (file.imagej_metadata or {}).get("LUTs", ())
    return channels_from(count, colours=[from_parts(table[:, -1]) for table in tables if table.ndim == 2])


def is_signed_imagej(file: Any) -> bool:
    """ImageJ stores signed 16-bit values unsigned, with a straight line that takes them back."""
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


def _imagej_optics(info: str, channels: int) -> Optics:
    """From the Zeiss or Nikon metadata that Bio-Formats leaves in ImageJ's Info text."""

    def values(key: str) -> list[str]:
        return re.findall(rf"^(?:{key})(?: #\d+)? = (.*?)\s*$", info, re.MULTILINE)

    def only(key: str) -> str | None:
        return found[0] if len(set(found := values(key))) == 1 else None

    def lengths(key: str) -> list[float | None]:
        return [microns(value, "nm") for value in values(rf"Information\|Image\|Channel\|{key}")]

    modes = values(r"Information\|Image\|Channel\|AcquisitionMode")
    return optics_from(
        channels,
        emission=lengths("EmissionWavelength"),
        excitation=lengths("ExcitationWavelength"),
        na=only(r"Information\|Instrument\|Objective\|LensNA|dObjectiveNA|Numerical Aperture"),
        index=only(r"Information\|Image\|RefractiveIndex|dRefractIndex1|Refractive Index"),
        immersion=only(r"Information\|Instrument\|Objective\|Immersion"),
        modes=modes if len(modes) == channels else (),
    )


def _micromanager_spacing(file: Any) -> Spacing:
    summary = (file.micromanager_metadata or {}).get("Summary", {})
    plane = file.pages.first.tags.valueof("MicroManagerMetadata")
    pixel = number(plane.get("PixelSizeUm") if isinstance(plane, dict) else None) or number(summary.get("PixelSize_um"))
    return {
        "X": pixel,
        "Y": pixel,
        "Z": number(summary.get("z-step_um")),
        "T": seconds(summary.get("Interval_ms"), "ms"),
    }


def _lsm_optics(lsm: Mapping[str, Any], channels: int) -> Optics:
    objective = objective_from_name(str((lsm.get("ScanInformation") or {}).get("Objective", "")))
    bands = lsm.get("ChannelWavelength")
    emission = [] if bands is None else [microns((low + high) / 2, "m") for low, high in bands]
    return optics_from(
        channels, emission=emission if len(emission) == channels else (), modes=["confocal"], **objective
    )


def _metamorph_spacing(file: Any) -> Spacing:
    if file.is_metaseries:
        plane = (file.metaseries_metadata or {}).get("PlaneInfo", {})
        unit = plane.get("spatial-calibration-units") if plane.get("spatial-calibration-state") else None
        return {axis: microns(plane.get(f"spatial-calibration-{axis.lower()}"), unit) for axis in "XY"}
    stk = file.stk_metadata or {}
    unit = stk.get("CalibrationUnits") if stk.get("SpatialCalibration") else None
    return {axis: microns(stk.get(f"{axis}Calibration"), unit) for axis in "XY"}
