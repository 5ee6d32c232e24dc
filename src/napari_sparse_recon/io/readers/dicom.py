"""This module reads DICOM: one file, with one frame or many, or a folder with a file for each slice."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.pixels.utils import pixel_dtype

from ...core.messages import Remark
from ...core.units import even_step, microns, number, seconds
from .. import messages
from ..faults import reading
from ..lazy import lazy_planes
from ..listing import gaps_in
from ..stored import StoredImage, choose_series, stored_image
from .dicom_mosaics import is_mosaic, slices_of
from .dicom_pixels import PixelData, StoredFrame, frame_count, has_palette, read_frame

Plane = tuple[PixelData, Any, int]
"""A plane is a file's pixels, its header, and the number of a frame in it."""

_CONTRASTS = (
    ("MREchoSequence", "EffectiveEchoTime"),
    ("MREchoSequence", "EchoTime"),
    ("MRDiffusionSequence", "DiffusionBValue"),
    ("MRImageFrameTypeSequence", "ComplexImageComponent"),
    ("MRImageFrameTypeSequence", "FrameType"),
    ("MRImageFrameTypeSequence", "ImageType"),
)
"""Frames of one slice that differ in any of these are not times."""
_GE_CONTRASTS = ((0x0043, 0x102F), (0x0043, 0x1030))
"""GE tells magnitude from phase in the first of these, and the direction of a flow or a diffusion in the second."""


def read_dicom(path: Path, series: int | None) -> StoredImage:
    return read_dicom_files(path, [path], series)


def read_dicom_files(path: Path, files: Sequence[Path], series: int | None) -> StoredImage:
    by_series = defaultdict(list)
    for file in files:
        with reading(file), file.open("rb") as stream:
            header = pydicom.dcmread(stream, stop_before_pixels=True, force=True)
            if "Rows" in header:
                key = header.get("SeriesInstanceUID"), header.Rows, header.Columns
                by_series[key].append((PixelData(file, header, stream), header))
    members = list(by_series.values())[choose_series(len(by_series), series)]
    members.sort(key=lambda member: _instance(member[1]))
    stack = _arrange([(pixels, header, frame) for pixels, header in members for frame in range(frame_count(header))])
    first = stack.planes[0][1]
    frames = [StoredFrame(pixels, frame, *_rescale(header, frame)) for pixels, header, frame in stack.planes]
    dtype = np.float32 if any((frame.slope, frame.intercept) != (1, 0) for frame in frames) else _dtype(first)
    plane = (first.Rows, first.Columns, 3)[: 2 + (first.get("SamplesPerPixel") == 3 or has_palette(first))]
    data = lazy_planes(path, partial(read_frame, frames), (*stack.sizes.values(), *plane), len(plane), dtype)
    pixel = _value(first, 0, "PixelMeasuresSequence", "PixelSpacing") or first.get("ImagerPixelSpacing") or (None, None)
    between = _value(first, 0, "PixelMeasuresSequence", "SpacingBetweenSlices")
    thickness = _value(first, 0, "PixelMeasuresSequence", "SliceThickness")
    spacing = {
        "Y": microns(pixel[0], "mm"),
        "X": microns(pixel[1], "mm"),
        "Z": microns(between or thickness if stack.z_step is None or is_mosaic(first) else stack.z_step, "mm"),
        "T": seconds(first.get("FrameTime"), "ms"),
    }
    axes = "".join(stack.sizes) + "YXS"[: len(plane)]
    if is_mosaic(first):
        data, axes = slices_of(data, first), "".join(stack.sizes).replace("Z", "R" if "T" in axes else "T") + "ZYX"
    return stored_image(
        data,
        axes,
        spacing,
        files=tuple(pixels.path for pixels, _ in members),
        series_count=len(by_series),
        notes=("its kinds of image, such as magnitude and phase or several echoes, lie along Q",) * ("Q" in axes),
        warnings=stack.warnings,
    )


def _dtype(header: Any) -> np.dtype:
    if has_palette(header):
        return np.dtype(f"u{header.RedPaletteColorLookupTableDescriptor[2] // 8}")
    # Floating-point pixels are told by an element that was not read.
    return pixel_dtype(header) if "PixelRepresentation" in header else np.dtype(f"f{header.BitsAllocated // 8}")


def _instance(header: Any) -> float:
    return number(header.get("InstanceNumber")) or 0


def _value(header: Any, frame: int, group: str, name: str) -> Any:
    """Return an attribute of a frame. An enhanced file keeps it in a functional group, of that frame or of all."""
    own = header.get("PerFrameFunctionalGroupsSequence") or ()
    for holder in (*own[frame : frame + 1], *(header.get("SharedFunctionalGroupsSequence") or ())):
        if holder.get(group) and name in holder[group][0]:
            return holder[group][0].get(name)
    return header.get(name)


def _rescale(header: Any, frame: int) -> tuple[float, float]:
    slope, intercept = (
        number(_value(header, frame, "PixelValueTransformationSequence", name))
        for name in ("RescaleSlope", "RescaleIntercept")
    )
    return slope or 1.0, intercept or 0.0


def _facing(header: Any, frame: int) -> Any:
    return _value(header, frame, "PlaneOrientationSequence", "ImageOrientationPatient")


def _depth(header: Any, frame: int) -> float | None:
    """Return where a frame lies along its normal, in mm."""
    corner = _value(header, frame, "PlanePositionSequence", "ImagePositionPatient")
    facing = _facing(header, frame)
    if not corner or not facing or (frame and "PerFrameFunctionalGroupsSequence" not in header):
        return None
    normal = np.cross(*np.array(facing, float).reshape(2, 3))
    return round(float(np.array(corner, float) @ normal), 4)


def _contrast(header: Any, frame: int) -> str:
    is_ge = str(header.get("Manufacturer", "")).upper().startswith("GE")
    private = [header[tag].value for tag in _GE_CONTRASTS if is_ge and tag in header]
    return str([_value(header, frame, *name) for name in _CONTRASTS] + private)


@dataclass(frozen=True)
class _DicomStack:
    """This holds the planes of a DICOM series in order, with the axes that they make."""

    sizes: dict[str, int]
    """These are the sizes of the axes in front of the plane."""
    planes: list[Plane]
    z_step: float | None = None
    """This is in mm: 0 if there is none, and None if the positions do not tell."""
    warnings: tuple[Remark, ...] = ()


def _arrange(planes: list[Plane]) -> _DicomStack:
    """Sort the planes by their kind, then by time, and then by position."""
    at_depth: dict[float | None, dict[str, list[Plane]]] = defaultdict(lambda: defaultdict(list))
    for plane in planes:
        at_depth[_depth(*plane[1:])][_contrast(*plane[1:])].append(plane)
    as_they_come = {"T" if "FrameTime" in planes[0][1] else "Z": len(planes)} if len(planes) > 1 else {}
    facings = {str(np.round(np.array(_facing(*plane[1:]) or (), float), 2) + 0) for plane in planes}
    if len(planes) == 1 or None in at_depth or len(facings) > 1:
        return _DicomStack(as_they_come, planes, 0.0 if len(facings) > 1 and None not in at_depth else None)
    depths = sorted(depth for depth in at_depth if depth is not None)
    kinds = {kind: rank for rank, kind in enumerate(at_depth[depths[0]])}
    columns = [sorted(at_depth[depth].items(), key=lambda group: kinds.get(group[0], 0)) for depth in depths]
    if len({sum(len(group) for _, group in column) for column in columns}) > 1:
        warning = messages.UNEQUAL_SLICES()
        return _DicomStack(as_they_come, planes, 0.0, (warning,))
    ordered = [[plane for _, group in column for plane in group] for column in columns]
    repeats = len(ordered[0])
    # Kinds that come in unequal numbers, as b-values do, all lie along Q.
    times = repeats // len(kinds) if len({len(group) for _, group in columns[0]}) == 1 else 1
    sizes = {"Q": repeats // times, "T": times, "Z": len(depths)}
    z_step = even_step(depths)
    warnings: tuple[Remark, ...] = ()
    if z_step is None and len(depths) > 1:
        warnings = (messages.UNEVEN_SLICES(),)
    elif len(depths) == 1:
        warnings = gaps_in((int(_instance(header)) for _, header, _ in planes), "images")
    in_order = [column[repeat] for repeat in range(repeats) for column in ordered]
    return _DicomStack({axis: size for axis, size in sizes.items() if size > 1}, in_order, z_step or 0.0, warnings)
